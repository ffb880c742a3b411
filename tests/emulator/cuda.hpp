// Included before an unmodified CUDA source, this lets g++ compile it for the emulator.
#include <math.h>
#include <string.h>

struct Dim3 { unsigned x, y, z; };
extern "C" {
extern Dim3 threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();
double __shfl_down_sync(unsigned mask, double value, int distance);
double __shfl_xor_sync(unsigned mask, double value, int bits);
}

struct alignas(16) float4 { float x, y, z, w; };
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }
inline void __stwb(float4* to, float4 value) { *to = value; }

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// These are the only variables of a kernel's library, so its .bss is exactly its shared memory.
#define __shared__ static

namespace emulator {

// CUDA allows its approximate instructions an error of 2 units in the last place. These use it up.
inline float roughly(float exact) {
  int bits;
  memcpy(&bits, &exact, 4);
  if (isnormal(exact)) bits += bits & 1 ? 2 : -2;
  memcpy(&exact, &bits, 4);
  return exact;
}

struct Parameter { int size, pointer, writable; };
template <class T> constexpr Parameter kDescribed{sizeof(T), 0, 0};
template <class T> constexpr Parameter kDescribed<T*>{8, 1, 1};
template <class T> constexpr Parameter kDescribed<const T*>{8, 1, 0};

template <class... A> int describe(void (*)(A...), Parameter* out) {
  ((*out++ = kDescribed<A>), ...);
  return sizeof...(A);
}

template <class... A> void call(void (*kernel)(A...), void** arguments) {
  struct InOrder { InOrder(void (*run)(A...), A... values) { run(values...); } };
  InOrder{kernel, *static_cast<A*>(*arguments++)...};  // braces evaluate from left to right
}

}  // namespace emulator

inline float rsqrtf(float x) { return emulator::roughly(float(1 / sqrt(double(x)))); }
inline float __fdividef(float a, float b) { return emulator::roughly(a / b); }

extern "C" __attribute__((visibility("hidden"))) char __bss_start[], _end[];

#define EMULATE(name)                                                                            \
  extern "C" int describe_##name(emulator::Parameter* out) { return describe(&name, out); }      \
  extern "C" void run_##name(void** arguments) { emulator::call(&name, arguments); }
#define EXPORT_SHARED                                     \
  extern "C" char* shared_begin() { return __bss_start; } \
  extern "C" char* shared_end() { return _end; }
