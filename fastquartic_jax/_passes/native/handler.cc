// The one XLA FFI handler: it finds a pass's kernel, and shares its work among XLA's threads.
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <string_view>
#include <thread>
#include <vector>

#include "kernel.h"
#include "xla/ffi/api/ffi.h"

namespace fastquartic {
namespace {

namespace ffi = xla::ffi;

constexpr Index kLine = 64;                              // bytes
constexpr Index kKeptBytes = 1 << 25;                    // of a thread's buffer, between calls
constexpr Index kTaskWork = 1 << 15;                     // less is not worth a visit to the queue
constexpr Index kSharedWork = 1 << 17;                   // nor this a second thread
constexpr Index kMemberWork = 1 << 8;                    // that a member costs, however small it is
constexpr Index kLeastTogether = 8, kLeastColumns = 48;  // for products of matrices to pay
constexpr Index kSharingMembers = 16;  // that read a part of one A while it is in the cache

enum InstructionSet { kBaseline, kAvx2, kAvx512 };

InstructionSet best_instruction_set() {
#ifdef FASTQUARTIC_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return kBaseline;
  const bool is_wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                       __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  return is_wide ? kAvx512 : kAvx2;
#else
  return kBaseline;
#endif
}

const Kernel* find_kernel(std::string_view name, Index instruction_set, bool is_double) {
  if (instruction_set > best_instruction_set()) return nullptr;
  const Kernel* kernel = baseline::kernels(is_double);
#ifdef FASTQUARTIC_X86
  if (instruction_set == kAvx2) kernel = avx2::kernels(is_double);
  if (instruction_set == kAvx512) kernel = avx512::kernels(is_double);
#endif
  while (kernel->name && kernel->name != name) ++kernel;
  return kernel->name ? kernel : nullptr;
}

// XLA maps a large program's temporaries anew for each call, and small pages then take longer to
// touch than A takes to read. This is only a hint, so it may cover the neighbours too.
void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::uintptr_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kPage = 1 << 21;
  const auto first = reinterpret_cast<std::uintptr_t>(data) / kPage * kPage;
  const auto last = (reinterpret_cast<std::uintptr_t>(data) + bytes + kPage - 1) / kPage * kPage;
  if (bytes >= kPage) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

// Memory that a thread keeps for its next call, as fresh pages cost as much as a pass.
class Borrowed {
 public:
  Borrowed(std::vector<char>& kept, Index bytes) : kept_(kept) {
    if (Index(kept.size()) < bytes + kLine) kept = std::vector<char>(bytes + kLine);
  }
  ~Borrowed() {
    if (Index(kept_.size()) > kKeptBytes) kept_ = std::vector<char>();
  }
  void* data() { return kept_.data() + -reinterpret_cast<std::uintptr_t>(kept_.data()) % kLine; }

 private:
  std::vector<char>& kept_;
};

// The caller works too, and waits only for tasks that have begun, so a busy pool cannot block it.
void for_each(ffi::ThreadPool& pool, Index threads, Index count, std::function<void(Index)> task) {
  if (std::min(threads, count) <= 1) {
    for (Index k = 0; k < count; ++k) task(k);
    return;
  }
  struct Queue {
    std::atomic<Index> next{0}, done{0};
    std::atomic<bool> out_of_memory{false};
    std::function<void(Index)> task;
  };
  auto queue = std::make_shared<Queue>();
  queue->task = std::move(task);
  auto drain = [queue, count] {
    for (Index k; (k = queue->next++) < count; ++queue->done) {
      try {
        queue->task(k);
      } catch (const std::bad_alloc&) {
        queue->out_of_memory = true;
      }
    }
  };
  for (Index k = 1; k < std::min(threads, count); ++k) pool.Schedule([drain] { drain(); });
  drain();
  while (queue->done < count) std::this_thread::yield();
  if (queue->out_of_memory) throw std::bad_alloc();
}

// Every array has the same number of leading batch axes, which in an operand may have length 1.
// `rank` is that of a member's first operand.
class Batch {
 public:
  Batch(ffi::RemainingArgs operands, ffi::RemainingRets results, Index rank) {
    axes_ = operands.get<ffi::AnyBuffer>(0)->dimensions().size() - rank;
    for (size_t k = 0; k < operands.size(); ++k) add(*operands.get<ffi::AnyBuffer>(k));
    operands_ = count_;
    for (size_t k = 0; k < results.size(); ++k) {
      const ffi::AnyBuffer result = **results.get<ffi::AnyBuffer>(k);
      add(result), ask_for_huge_pages(result.untyped_data(), result.size_bytes());
    }
    first_.n = arrays_[0].sides[axes_], first_.d = rank > 1 ? arrays_[0].sides[axes_ + 1] : 1;
    for (int k = 0; k < count_; ++k) {
      const Index length = arrays_[k].rank > axes_ ? arrays_[k].sides[arrays_[k].rank - 1] : 1;
      (k < operands_ ? first_.lengths[k] : first_.result_lengths[k - operands_]) = length;
    }
  }

  Index size() const { return members_of(arrays_[operands_]); }
  Index sharing_members() const {
    return axes_ && arrays_[0].sides[axes_ - 1] == 1 ? arrays_[operands_].sides[axes_ - 1] : 1;
  }

  Member member(Index index) const {
    Member member = first_;
    for (int k = 0; k < count_; ++k) {
      const Array& array = arrays_[k];
      char* data = array.data ? array.data + place(array, index) * array.member_bytes : nullptr;
      if (k < operands_) member.operands[k] = data;
      if (k >= operands_) member.results[k - operands_] = data;
    }
    return member;
  }

 private:
  struct Array {
    char* data;
    const Index* sides;
    Index rank, member_bytes;
  };

  void add(ffi::AnyBuffer buffer) {
    Array& array = arrays_[count_++];
    const Index bytes = buffer.size_bytes();
    array.data = bytes ? static_cast<char*>(buffer.untyped_data()) : nullptr;
    array.sides = buffer.dimensions().begin(), array.rank = buffer.dimensions().size();
    array.member_bytes = bytes ? bytes / members_of(array) : 0;
  }

  Index members_of(const Array& array) const {
    Index members = 1;
    for (Index axis = 0; axis < axes_; ++axis) members *= array.sides[axis];
    return members;
  }

  Index place(const Array& array, Index index) const {
    if (axes_ == 1) return array.sides[0] > 1 ? index : 0;
    Index place = 0, stride = 1;
    for (Index axis = axes_; axis-- > 0; stride *= array.sides[axis]) {
      const Index length = arrays_[operands_].sides[axis];
      if (array.sides[axis] > 1) place += stride * (axis ? index % length : index);
      if (axis) index /= length;
    }
    return place;
  }

  Index axes_;
  int operands_ = 0, count_ = 0;
  Array arrays_[kMostOperands + kMostResults];
  Member first_{};
};

void run(ffi::ThreadPool& pool, const Kernel& kernel, const Batch& batch) {
  thread_local std::vector<char> kept_sums, kept_scratch;
  const Member first = batch.member(0);
  const Plan plan = kernel.plan(first);
  const std::vector<double> zeros(first.d);
  const Index members = batch.size(), tasks = plan.parts * plan.slices;
  const Index work = plan.work + kMemberWork, each = plan.parts * plan.sums;
  const Index threads = members * work < kSharedWork ? 1 : pool.num_threads();
  const bool together = kernel.add_together && batch.sharing_members() >= kLeastTogether &&
                        first.d >= kLeastColumns && plan.shared_scratch <= kKeptBytes;

  // The members from `begin` to `end` go through each part together.
  auto run_group = [&](Index begin, Index end, Index own_threads) {
    const Index count = end - begin;
    Borrowed memory(kept_sums, count * each * sizeof(double));
    double* sums = static_cast<double*>(memory.data());
    std::fill_n(sums, count * each, 0);
    for_each(pool, own_threads, tasks, [&](Index task) {
      Borrowed scratch(kept_scratch, together ? plan.shared_scratch : plan.scratch);
      const Index part = task / plan.slices;
      const Task own{plan.rows * part / plan.parts, plan.rows * (part + 1) / plan.parts,
                     task % plan.slices, plan.slices};
      Member group[kMostTogether];
      for (Index k = 0; k < count; ++k) {
        group[k] = batch.member(begin + k);
        group[k].zeros = zeros.data(), group[k].scratch = scratch.data();
      }
      double* of_part = sums + part * plan.sums;
      if (!together || !kernel.add_together(group, count, own, of_part, each))
        for (Index k = 0; k < count; ++k) kernel.add(group[k], own, of_part + k * each);
      for (Index k = 0; tasks == 1 && k < count; ++k)
        kernel.finish(group[k], plan, sums + k * each);
    });
    for (Index k = 0; tasks > 1 && k < count; ++k)
      kernel.finish(batch.member(begin + k), plan, sums + k * each);
  };

  Index width = std::clamp<Index>(kTaskWork / work, 1, kMostTogether);
  if (together || (batch.sharing_members() > 1 && plan.parts > 1)) {
    const Index most = together && plan.parts > 1 ? kMostTogether : kSharingMembers;
    width = std::clamp<Index>(kKeptBytes / 32 / (each + 1), 1, most);
  }
  const Index groups = (members + width - 1) / width;
  const bool by_group = tasks == 1 || groups >= 4 * threads;
  for_each(pool, by_group ? threads : 1, groups, [&](Index group) {
    run_group(group * width, std::min(members, (group + 1) * width), by_group ? 1 : threads);
  });
}

ffi::Error Pass(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                std::string_view name, Index rank, Index instruction_set) {
  const bool is_double = operands.get<ffi::AnyBuffer>(0)->element_type() == ffi::F64;
  const Kernel* kernel = find_kernel(name, instruction_set, is_double);
  if (!kernel) return ffi::Error::InvalidArgument("This library or processor lacks that kernel.");
  const Batch batch(operands, results, rank);
  try {
    if (batch.size()) run(pool, *kernel, batch);
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "A pass over A ran out of memory."};
  }
  return ffi::Error::Success();
}

}  // namespace
}  // namespace fastquartic

#pragma GCC visibility push(default)

extern "C" int fastquartic_instruction_set() { return fastquartic::best_instruction_set(); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(fastquartic_pass, fastquartic::Pass,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("name")
                                  .Attr<std::int64_t>("rank")
                                  .Attr<std::int64_t>("instruction_set"));

#pragma GCC visibility pop
