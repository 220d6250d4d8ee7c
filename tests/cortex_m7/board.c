/* A bare-metal program around the controller. It reads states.bin and writes inputs.bin by semihosting, and ends that
 * with the bytes of stack that it used. */
#include <stdint.h>

#include "mpc.h"

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 24, PAINTED_WORDS = 1 << 16 };
extern uint32_t painted[], stack_top[];

static int host(int request, const void *block) {
  register int r0 __asm__("r0") = request;
  register const void *r1 __asm__("r1") = block;
  __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
  return r0;
}

static int call(int request, uintptr_t a, uintptr_t b, uintptr_t c) {
  uintptr_t block[3] = {a, b, c};
  return host(request, block);
}

static __attribute__((noinline)) void drive(void) {
  static mpc_workspace workspace;
  volatile uint32_t *word = painted;
  float x[MPC_NX], row[MPC_NU + 3], used;
  int in = call(OPEN, (uintptr_t) "states.bin", 1, 10), out = call(OPEN, (uintptr_t) "inputs.bin", 5, 10);
  for (int index = 0; index < PAINTED_WORDS - 128; index++) word[index] = 0xdeadbeef;
  mpc_init(&workspace);
  while (call(READ, in, (uintptr_t)x, sizeof x) == 0) {
    mpc_report report = mpc_step(&workspace, x, 0, row);
    row[MPC_NU] = report.status, row[MPC_NU + 1] = report.iterations, row[MPC_NU + 2] = report.fell_back;
    call(WRITE, out, (uintptr_t)row, sizeof row);
  }
  while (*word == 0xdeadbeef) word++;
  used = (uintptr_t)stack_top - (uintptr_t)word;
  call(WRITE, out, (uintptr_t)&used, sizeof used);
}

void reset(void) {
  *(volatile uint32_t *)0xe000ed88 |= 0xf << 20; /* switch the floating-point unit on */
  drive();
  host(EXIT, (void *)0x20026);
}

static void fault(void) { host(EXIT, (void *)0x20023); }

__attribute__((section(".vectors"), used)) static const void *const vectors[] = {stack_top, reset, fault, fault};
