// Where the stress test interferes. Each hook costs one load while it is not set.
#pragma once

#include <atomic>

namespace flyball::detail {

struct test_hooks {
  // Called where one thread has just made something visible to another, or is about to.
  static inline std::atomic<void (*)()> on_handover{nullptr};
  static inline std::atomic<bool (*)()> thread_refusal{nullptr};

  [[nodiscard]] static bool refuses_thread() {
    const auto hook = thread_refusal.load(std::memory_order_relaxed);
    return hook != nullptr && hook();
  }
};

inline void handover() {
  if (const auto hook = test_hooks::on_handover.load(std::memory_order_relaxed)) [[unlikely]]
    hook();
}

}  // namespace flyball::detail
