// Tells which kernel modules this processor and operating system can run.
#pragma once

#if defined(_M_X64)
#include <immintrin.h>
#include <intrin.h>
#endif

inline const char* best_instruction_set() {
  bool avx2 = false, avx512 = false;
#if defined(_M_X64)
  int basic[4], extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  const auto has = [](unsigned long long bits, unsigned wanted) {
    return (bits & wanted) == wanted;
  };
  const unsigned long long saved = has(basic[2], 1u << 27) ? _xgetbv(0) : 0;
  avx2 = has(saved, 0x6) && has(basic[2], 1u << 12) && has(extended[1], 1u << 5);
  // MSVC's /arch:AVX512 uses F, DQ, CD, BW and VL.
  avx512 = avx2 && has(saved, 0xe6) && has(unsigned(extended[1]), 0xd0030000u);
#elif defined(__x86_64__)
  avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
#endif
  return avx512 ? "avx512" : avx2 ? "avx2" : "baseline";
}
