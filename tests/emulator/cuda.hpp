// Included before an unmodified .cu file, this lets g++ compile it for the emulator.
#pragma once
#include <math.h>

struct Dim3 { unsigned x, y, z; };
extern "C" {
extern Dim3 threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();
double __shfl_down_sync(unsigned mask, double value, int distance);
}

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// These are the only variables of a kernel's library, so its .bss is exactly its shared memory.
#define __shared__ static

// Describes a kernel's parameters, and calls it with an array of pointers to them.
namespace emulator {

template <class T> struct Code { static constexpr char kValue = 's'; };  // a struct
template <> struct Code<float> { static constexpr char kValue = 'f'; };
template <> struct Code<double> { static constexpr char kValue = 'd'; };
template <> struct Code<int> { static constexpr char kValue = 'i'; };
template <> struct Code<long long> { static constexpr char kValue = 'q'; };
template <> struct Code<unsigned char> { static constexpr char kValue = 'B'; };

struct Parameter { int code, size, pointer, writable; };
template <class T>
struct Described {
  static constexpr Parameter kValue{Code<T>::kValue, sizeof(T), 0, 0};
};
template <class T>
struct Described<T*> {
  static constexpr Parameter kValue{Code<T>::kValue, 8, 1, 1};
};
template <class T>
struct Described<const T*> {
  static constexpr Parameter kValue{Code<T>::kValue, 8, 1, 0};
};

template <class... A> int describe(void (*)(A...), Parameter* out) {
  ((*out++ = Described<A>::kValue), ...);
  return sizeof...(A);
}

template <class... A> void call(void (*kernel)(A...), void** arguments) {
  struct InOrder { InOrder(void (*run)(A...), A... values) { run(values...); } };
  InOrder{kernel, *static_cast<A*>(*arguments++)...};  // braces evaluate from left to right
}

}  // namespace emulator

extern "C" __attribute__((visibility("hidden"))) char __bss_start[], _end[];

#define EMULATE(...)                                                                        \
  extern "C" int describe(emulator::Parameter* out) {                                       \
    return emulator::describe(&__VA_ARGS__, out);                                           \
  }                                                                                         \
  extern "C" void run_thread(void** arguments) { emulator::call(&__VA_ARGS__, arguments); } \
  extern "C" char* shared_begin() { return __bss_start; }                                   \
  extern "C" char* shared_end() { return _end; }
