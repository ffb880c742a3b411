// The operations of the cpu back end: those that it shares with the GPU, and its own.
#pragma once
#include "four_axes.hpp"
#include "math/operations.cuh"

#define TV_CPU_OPERATIONS(X) TV_OPERATIONS(X) X(FourAxisFlux) X(FourAxisRelax) X(FourAxisGap)
