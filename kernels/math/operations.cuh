// Every operation, on pixels and on tiles. Both launchers can run whatever is listed here.
#pragma once
#include "basic.cuh"
#include "block_features.cuh"
#include "coarse.cuh"
#include "curvature.cuh"
#include "deblurring.cuh"
#include "diffusivity.cuh"
#include "dual.cuh"
#include "filters.cuh"
#include "hessian.cuh"
#include "linear.cuh"
#include "network.cuh"
#include "signal.cuh"
#include "slices.cuh"
#include "sparse.cuh"
#include "tangent.cuh"
#include "terms.cuh"
#include "wiener.cuh"

#define TV_OPERATIONS(X) \
  X(Combine) X(CombineEach) X(Rescale) X(MarkWorse) X(Multiply) X(Fill) X(Products) \
  X(Extent) X(Roughness) X(AddDivergence) X(AddGradient) \
  X(Project) X(Resplit) X(SquaredLengths) X(DualityGap) X(Midpoint) X(DualAscent) \
  X(Clamp) X(GeneralGap) X(GeneralMidpoint) X(SplitKnown) X(SplitDistance) X(SolveSignal) \
  X(AddToCoefficients) X(CoarsenCoefficients) X(SparseProduct) X(SparseRelax) \
  X(SplitSides) X(SplitSolve) X(SplitData) X(SplitConstraint) X(SplitGradient) X(SplitSums) \
  X(HessianSides) X(SplitHessian) X(HessianSums) \
  X(Convolve) X(Resample) X(Halve) X(TangentDirection) X(TangentStep) \
  X(TotalVariation) \
  X(CompareSlices) X(GatherBlocks) X(DescribeBlocks) X(SummariseBlocks) X(RelateBlocks) \
  X(Dense) X(Softmax) X(Pool) X(SolveCoarse) X(AddCorrection) X(CompleteSplit) \
  X(FilterBank) X(WienerResidual)

#define TV_TILE_OPERATIONS(X) \
  X(Residual) X(DivideByDiagonal) X(Relax) X(RelaxAndMove) \
  X(LineariseTv) X(LineariseDiffusion) X(LineariseCentral) X(LineariseMinmod)
