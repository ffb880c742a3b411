cmake_minimum_required(VERSION 3.20...3.31)
project(gpu_tvden LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
set(CMAKE_CXX_STANDARD 17)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(all_instruction_sets baseline avx2 avx512)
else()
  set(all_instruction_sets baseline)
endif()
set(TVDEN_INSTRUCTION_SETS "${all_instruction_sets}" CACHE STRING "Kernel modules to build")
option(TVDEN_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
if(TVDEN_SANITIZE)
  list(REMOVE_ITEM TVDEN_INSTRUCTION_SETS avx512)  # these builds are slow, and two widths suffice
endif()

if(MSVC)
  set(avx2_flags /arch:AVX2)
  set(avx512_flags /arch:AVX512)
else()
  # No -ffast-math: linking with it would switch the whole process to flush-to-zero.
  # The loops are vectorised by hand, and -O3 only makes them longer and slower.
  set(common_flags -O2 -fno-math-errno -Wall -Wextra -Wno-psabi)
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mfma)
endif()

nanobind_add_module(_cpu_features kernels/cpu/features.cpp)
install(TARGETS _cpu_features LIBRARY DESTINATION gpu_tvden/backends)

# One module per instruction set, so that the linker cannot mix their inline functions.
foreach(name IN LISTS TVDEN_INSTRUCTION_SETS)
  set(module _cpu_${name})
  nanobind_add_module(${module} NOMINSIZE kernels/cpu/module.cpp)
  target_include_directories(${module} PRIVATE kernels)
  target_compile_definitions(${module} PRIVATE TVDEN_MODULE=${module})
  target_compile_options(${module} PRIVATE ${common_flags} ${${name}_flags})
  target_link_libraries(${module} PRIVATE Threads::Threads)
  if(TVDEN_SANITIZE)
    target_compile_options(${module} PRIVATE
      -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
      -fno-sanitize-address-use-after-scope)
    target_link_options(${module} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${module} LIBRARY DESTINATION gpu_tvden/backends)
endforeach()
