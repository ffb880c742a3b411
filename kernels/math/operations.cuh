// Every per-pixel operation. Both launchers can run whatever is listed here.
#pragma once
#include "basic.cuh"
#include "block_features.cuh"
#include "coarse.cuh"
#include "curvature.cuh"
#include "deblurring.cuh"
#include "diffusivity.cuh"
#include "dual.cuh"
#include "filters.cuh"
#include "linear.cuh"
#include "network.cuh"
#include "signal.cuh"
#include "slices.cuh"
#include "sparse.cuh"
#include "tangent.cuh"
#include "terms.cuh"
#include "wiener.cuh"

#define TV_OPERATIONS(X) \
  X(Combine) X(CombineEach) X(Rescale) X(Accelerate) X(Multiply) X(Fill) X(Products) \
  X(Extent) X(Roughness) X(AddDivergence) X(AddGradient) \
  X(Project) X(Resplit) X(SquaredLengths) X(DualityGap) X(Midpoint) X(DualAscent) \
  X(Clamp) X(GeneralGap) X(GeneralMidpoint) X(SplitKnown) X(SolveSignal) \
  X(Residual) X(Relax) X(NormalisedNorm) X(AddToCoefficients) X(SparseProduct) X(SparseRelax) \
  X(SplitSides) X(SplitSolve) X(SplitData) X(SplitConstraint) X(SplitGradient) X(SplitSums) \
  X(Convolve) X(Resample) X(Halve) X(TangentDirection) X(TangentStep) \
  X(TvCoefficients) X(TotalVariation) X(PeronaMalikCoefficients) \
  X(CompareSlices) X(GatherBlocks) X(DescribeBlocks) X(SummariseBlocks) X(RelateBlocks) \
  X(Dense) X(Softmax) X(Pool) X(SolveCoarse) X(AddCorrection) X(CompleteSplit) \
  X(CurvatureField) X(CurvatureFlux) X(CurvatureResidual) X(FilterBank) X(WienerResidual)
