// Runs operations over a batch: on packs inside each row and single pixels at its ends, or on tiles.
#pragma once
#include "routine.hpp"

constexpr int kMostArguments = 16;

// An operation with its arguments. It is either `tiled`, or `scalar` and `packed`.
struct Instruction {
  const ScalarOperation* scalar;
  const PackedOperation* packed;
  const TiledOperation* tiled;
  Grid grid;
  // Either may be null. `results` has the operation's totals for each image.
  const unsigned char* active;
  double* results;
  Argument arguments[kMostArguments];
};

// An image is cut into parts by its shape alone, and they are added in order, so totals have the
// same bits for any thread count.
void launch(const Instruction& instruction, int threads);

// The same for a sequence of instructions, all on the same images.
void run_program(const Instruction* program, Index count, int threads);
