// CMake runs this to build for the machine that it is on.
#include <cstdio>

#include "features.hpp"

int main() { std::fputs(best_instruction_set(), stdout); }
