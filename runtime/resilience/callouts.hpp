// The calls into users' code that are under way, so that a destructor can wait for them.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

namespace flyball::detail {

// Guarded by its owner's mutex, which `guard` holds before and after each call.
class callouts {
 public:
  // Runs `call`, which must not throw, without the lock.
  template <class F>
  void make(std::unique_lock<std::mutex>& guard, const F& call) {
    threads_.push_back(std::this_thread::get_id());
    guard.unlock();
    call();
    guard.lock();
    threads_.erase(std::ranges::find(threads_, std::this_thread::get_id()));
    ended_.notify_all();
  }

  // Returns whether the calling thread is in one itself.
  bool await_other_threads(std::unique_lock<std::mutex>& guard) {
    const auto own = [](std::thread::id id) { return id == std::this_thread::get_id(); };
    ended_.wait(guard, [&] { return std::ranges::all_of(threads_, own); });
    return !threads_.empty();
  }

 private:
  std::vector<std::thread::id> threads_;
  std::condition_variable ended_;
};

}  // namespace flyball::detail
