// What the handler knows of a pass. Only plain data crosses this line, so that no inline function
// compiled for one instruction set can be linked in for another.
#pragma once

#include <cstdint>

namespace fastquartic {

using Index = std::int64_t;

constexpr int kMostOperands = 10, kMostResults = 4, kMostTogether = 64;

// One problem of a batch. The first operand is n×d, or a vector, and an empty operand is null.
struct Member {
  const void* operands[kMostOperands];
  Index lengths[kMostOperands];  // of each operand's last axis
  void* results[kMostResults];
  Index result_lengths[kMostResults];
  Index n, d;
  const void* zeros;  // a row of them
  void* scratch;      // this thread's, aligned to a cache line
};

// It depends on the shapes alone, so the sums do not depend on the threads.
struct Plan {
  Index rows;                // to go through
  Index work;                // in all, in entries read
  Index sums = 0;            // for each part
  Index parts = 1;           // of the rows
  Index slices = 1;          // of a part's sums, which different threads may fill
  Index scratch = 0;         // bytes
  Index shared_scratch = 0;  // likewise, for `add_together`
};

struct Task {
  Index first, last, slice, slices;
};

struct Kernel {
  const char* name;
  Plan (*plan)(const Member&);
  // Writes the results that belong to these rows, and adds their share to `sums`.
  void (*add)(const Member&, Task, double* sums);
  // Writes the other results, from the sums of all parts, which lie one after another.
  void (*finish)(const Member&, const Plan&, double* sums);
  // If not null: `add` for several members at once, unless it finds that they do not share A.
  bool (*add_together)(const Member*, Index count, Task, double* sums, Index apart);
};

// kernels.cc is compiled once for each. A list ends with a null name.
namespace baseline {
const Kernel* kernels(bool is_double);
}
namespace avx2 {
const Kernel* kernels(bool is_double);
}
namespace avx512 {
const Kernel* kernels(bool is_double);
}

}  // namespace fastquartic
