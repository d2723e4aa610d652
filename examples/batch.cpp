// A batch against a resource that serves 8 callers at a time, behind a round trip. The pool is told
// neither number, and prints how it finds its size.
#include <chrono>
#include <condition_variable>
#include <iostream>
#include <mutex>
#include <thread>
#include <vector>

#include <flyball/flyball.hpp>

using namespace std::chrono_literals;

namespace {

class database {
 public:
  void query() {
    std::this_thread::sleep_for(4ms);
    std::unique_lock guard(mutex_);
    freed_.wait(guard, [this] { return connections_ > 0; });
    --connections_;
    guard.unlock();
    std::this_thread::sleep_for(2ms);
    guard.lock();
    ++connections_;
    freed_.notify_one();
  }

 private:
  std::mutex mutex_;
  std::condition_variable freed_;
  int connections_ = 8;
};

}  // namespace

int main() {
  database db;
  flyball::pool pool({.on_decision = [](const flyball::decision& made) {
    std::cout << flyball::describe(made) << '\n';
  }});
  pool.for_each(std::vector<int>(8000), [&db](int /*event*/) { db.query(); });
  std::cout << pool.stats().succeeded << " events done\n";
}
