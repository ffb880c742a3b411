// Counts bank conflicts. This follows runtime.cpp, in one translation unit.
//
// A kernel that is built with -fsanitize=thread calls these hooks at each access. The n-th access
// that the lanes of a warp make from one instruction, between two barriers, is one request. It
// takes a pass for each different word that it needs from the same one of the 32 banks. A request
// for 8-byte values is served in two halves.
#include <algorithm>
#include <map>
#include <set>
#include <tuple>

namespace {

std::map<std::tuple<int, void*>, int> visits;                  // by thread and instruction
std::map<std::tuple<int, void*, int>, std::set<long>> wanted;  // by warp, instruction and visit
long long requests, passes;

void note_access(void* instruction, char* address, int size) {
  if (address < shared_from || address >= shared_to) return;
  const int visit = visits[{current, instruction}]++;
  const int lanes = size == 8 ? kWarp / 2 : kWarp;
  wanted[{current / lanes, instruction, visit}].insert((address - shared_from) / 4);
}

void count_requests() {
  if (wanted.empty()) return;
  for (const auto& [request, words] : wanted) {
    int in_bank[32] = {}, most = 0;
    for (const long word : words) most = std::max(most, ++in_bank[word % 32]);
    ++requests, passes += most;
  }
  wanted.clear(), visits.clear();
}

}  // namespace

#define TRACE(name, size) \
  void __tsan_##name(char* address) { note_access(__builtin_return_address(0), address, size); }

extern "C" {

TRACE(read1, 1) TRACE(read4, 4) TRACE(read8, 8) TRACE(read16, 8)
TRACE(write1, 1) TRACE(write4, 4) TRACE(write8, 8) TRACE(write16, 8)
void __tsan_read_range() {}
void __tsan_write_range() {}
void __tsan_func_entry() {}
void __tsan_func_exit() {}
void __tsan_init() {}

void take_bank_totals(long long* totals) {
  totals[0] = requests, totals[1] = passes;
  requests = passes = 0;
}
}
