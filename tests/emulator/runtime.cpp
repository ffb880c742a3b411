// Runs a kernel's blocks one after another, and a block's threads as fibers.
// A thread runs until it waits, so a missing barrier changes the result with the threads' order.
#include <setjmp.h>
#include <signal.h>
#include <string.h>
#include <ucontext.h>

struct Dim3 { unsigned x, y, z; };
extern "C" { Dim3 threadIdx, blockIdx, blockDim, gridDim; }

namespace {

constexpr int kMostThreads = 1024, kWarp = 32, kStack = 32768 + 320;  // odd size spreads cache sets
enum State { kNew, kReady, kAtBarrier, kAtShuffle, kDone };

#if defined(__x86_64__)
// swapcontext makes a system call, which would dominate the run time.
typedef void* Context;
extern "C" __attribute__((visibility("hidden"))) void switch_stack(Context* from, Context* to);
asm(".text\n.globl switch_stack\n.hidden switch_stack\nswitch_stack:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; pop %rax; jmp *%rax\n");
void prepare(Context& context, char* stack, void (*entry)()) {
  void** const top = reinterpret_cast<void**>(stack + kStack);
  top[-2] = reinterpret_cast<void*>(entry);
  context = top - 8;
}
#else
typedef ucontext_t Context;
void switch_stack(Context* from, Context* to) { swapcontext(from, to); }
void prepare(Context& context, char* stack, void (*entry)()) {
  getcontext(&context);
  context.uc_stack = {stack, 0, kStack};
  makecontext(&context, entry, 0);
}
#endif

alignas(64) char stacks[kMostThreads][kStack];
Context scheduler, contexts[kMostThreads];
State states[kMostThreads];
Dim3 indices[kMostThreads];
double offered[kMostThreads], published[kMostThreads];
int threads, current, direction;
void (*kernel)(void**);
void** kernel_arguments;
sigjmp_buf escape;
const char* failure;
char *shared_from, *shared_to;

void count_requests();  // in banks.cpp

[[noreturn]] void fail(const char* why) {
  failure = why;
  siglongjmp(escape, 1);
}

void wait(State state) {
  states[current] = state;
  switch_stack(&contexts[current], &scheduler);
}

// A thread that ends without waiting hands its stack straight to the next new one.
void fiber() {
  for (;;) {
    kernel(kernel_arguments);
    const int next = current + direction;
    if (next < 0 || next >= threads || states[next] != kNew) wait(kDone);
    states[current] = kDone;
    threadIdx = indices[current = next];
  }
}

int count(State state, int from, int to) {
  int found = 0;
  for (int i = from; i < to; ++i) found += states[i] == state;
  return found;
}

bool release_waiters() {
  bool released = false;
  for (int warp = 0; warp + kWarp <= threads; warp += kWarp) {
    if (count(kAtShuffle, warp, warp + kWarp) < kWarp) continue;
    for (int i = warp; i < warp + kWarp; ++i) published[i] = offered[i], states[i] = kReady;
    released = true;
  }
  if (released) return true;
  if (count(kDone, 0, threads) == threads) return false;
  if (count(kAtBarrier, 0, threads) < threads)
    fail("some threads never reach a barrier or shuffle");
  for (int i = 0; i < threads; ++i) states[i] = kReady;
  return true;
}

void run_block() {
  for (int i = 0; i < threads; ++i) states[i] = kNew;
  do {
    for (current = direction > 0 ? 0 : threads - 1; current >= 0 && current < threads;
         current += direction) {
      if (states[current] == kNew) prepare(contexts[current], stacks[current], fiber);
      else if (states[current] != kReady) continue;
      threadIdx = indices[current];
      switch_stack(&scheduler, &contexts[current]);
    }
    count_requests();
  } while (release_waiters());
}

}  // namespace

extern "C" {

void __syncthreads() { wait(kAtBarrier); }

static void offer(unsigned mask, double value) {
  if (mask != 0xffffffffu) fail("only full-warp shuffles are emulated");
  offered[current] = value;
  wait(kAtShuffle);
}

double __shfl_xor_sync(unsigned mask, double value, int bits) {
  offer(mask, value);
  return published[current ^ bits];
}

double __shfl_down_sync(unsigned mask, double value, int distance) {
  offer(mask, value);
  return current % kWarp + distance < kWarp ? published[current + distance] : value;
}

void __ubsan_handle_out_of_bounds(void*, void*) {
  fail("an index is outside a shared or local array");
}

// Returns null, or what went wrong. `order` is 1 or -1, for blocks and threads alike.
const char* launch(void (*run_thread)(void**), void** arguments, const Dim3* shape, int order,
                   char* shared_begin, char* shared_end) {
  kernel = run_thread, kernel_arguments = arguments, direction = order, failure = nullptr;
  shared_from = shared_begin, shared_to = shared_end;
  gridDim = shape[0], blockDim = shape[1];
  threads = blockDim.x * blockDim.y * blockDim.z;
  for (unsigned i = 0; i < unsigned(threads); ++i)
    indices[i] = {i % blockDim.x, i / blockDim.x % blockDim.y, i / blockDim.x / blockDim.y};

  struct sigaction on_fault = {}, before;
  on_fault.sa_handler = [](int) { fail("an access is outside a buffer"); };
  on_fault.sa_flags = SA_NODEFER;
  sigaction(SIGSEGV, &on_fault, &before);
  if (!sigsetjmp(escape, 0)) {
    const long long blocks = 1LL * gridDim.x * gridDim.y * gridDim.z;
    for (long long i = 0; i < blocks; ++i) {
      const long long b = direction > 0 ? i : blocks - 1 - i;
      blockIdx = {unsigned(b % gridDim.x), unsigned(b / gridDim.x % gridDim.y),
                  unsigned(b / gridDim.x / gridDim.y)};
      memset(shared_begin, 0xff, shared_end - shared_begin);
      run_block();
    }
  }
  sigaction(SIGSEGV, &before, nullptr);
  return failure;
}
}
