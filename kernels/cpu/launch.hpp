// Runs a per-pixel operation over a batch: packs inside each row, single pixels at its ends.
#pragma once
#include "routine.hpp"

// Runs depend on the image's shape alone and are added in order, so totals have the same bits
// for any thread count. `active` may be null. `results` has the operation's totals for each image.
void launch(const ScalarOperation& scalar, const PackedOperation& packed, const Grid& grid,
            const unsigned char* active, int threads, double* results, const Argument* arguments);
