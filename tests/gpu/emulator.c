// What PTX needs once it is translated to C: registers, checked memory and a grid of threads.

#include <fenv.h>
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <string.h>

typedef uint8_t u8, b8, pred;
typedef uint16_t u16, b16;
typedef uint32_t u32, b32;
typedef uint64_t u64, b64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef unsigned __int128 u128;
typedef __int128 s128;
typedef float f32;
typedef double f64;

typedef union {
  u64 u64, b64;
  u32 u32, b32;
  u16 u16, b16;
  u8 u8, b8, pred;
  s64 s64;
  s32 s32;
  s16 s16;
  s8 s8;
  f64 f64;
  f32 f32;
} Register;

// An array of the launch. `writers` has the thread that wrote each byte, or -1. It is null if the
// array may only be read.
typedef struct {
  u64 start, size;
  s32 *writers;
} Region;

enum Access { READS, READS_CONSTANT, WRITES };

static _Thread_local Region *regions;
static _Thread_local s32 region_count, tid, ctaid, nctaid, thread;
static _Thread_local const char *fault;
static _Thread_local jmp_buf escape;

static void fail(const char *why) {
  fault = why;
  longjmp(escape, 1);
}

// Threads run one after another here, so a race shows as a byte that two of them use.
static void *reach(u64 address, u64 size, enum Access access) {
  if (address % size) fail("a misaligned access");
  for (Region *region = regions; region < regions + region_count; region++) {
    u64 offset = address - region->start;
    if (offset >= region->size || offset + size > region->size) continue;
    if (!region->writers && access == WRITES) fail("a write to an operand");
    if (region->writers && access == READS_CONSTANT) fail("a cached read of what may change");
    for (u64 i = offset; region->writers && i < offset + size; i++) {
      if (region->writers[i] >= 0 && region->writers[i] != thread) fail("a race between threads");
      if (access == WRITES) region->writers[i] = thread;
    }
    return (void *)address;
  }
  fail("an access out of bounds");
}

// Of two zeros the positive one is the larger, and a number beats NaN.
static f64 larger(f64 a, f64 b) { return a == b ? (signbit(a) ? b : a) : fmax(a, b); }

static u32 permute_bytes(u64 bytes, u32 selector) {
  u32 result = 0;
  for (int i = 0; i < 4; i++, selector >>= 4) {
    u8 byte = bytes >> 8 * (selector & 7);
    result |= (u32)(selector & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * i;
  }
  return result;
}

static void kernel(Register *arguments);

// Returns the first fault, or null. The regions begin with the module's tables.
const char *run(Register *arguments, Region *all, s32 count, s32 blocks, s32 block_size) {
  // XLA's threads take subnormal numbers as zero, which a GPU does not.
  fenv_t before;
  fegetenv(&before);
  fesetenv(FE_DFL_ENV);
  regions = all;
  region_count = count;
  nctaid = blocks;
  fault = 0;
  if (!setjmp(escape))
    for (thread = 0; thread < blocks * block_size; thread++) {
      ctaid = thread / block_size;
      tid = thread % block_size;
      kernel(arguments);
    }
  fesetenv(&before);
  return fault;
}
