// The library's own hand-offs and free lists, against the same jobs done with Boost.Lockfree.
#include <array>
#include <atomic>
#include <cstddef>
#include <memory>
#include <thread>
#include <vector>

#include <boost/lockfree/queue.hpp>
#include <boost/lockfree/stack.hpp>

#include "measure.hpp"
#include "scheduler/block_cache.hpp"
#include "stream/mailbox.hpp"

namespace bench {
namespace {

using flyball::detail::event;

constexpr std::size_t window = 4096;

class own_mailbox {
 public:
  void deliver(event& job) { box_->deliver(job); }
  std::size_t collect() {
    std::size_t count = 0;
    for (auto jobs = box_->take(); jobs.pop() != nullptr;) ++count;
    return count;
  }

 private:
  std::shared_ptr<flyball::detail::mailbox> box_ = std::make_shared<flyball::detail::mailbox>();
};

class boost_mailbox {
 public:
  void deliver(event& job) { jobs_.push(&job); }
  std::size_t collect() {
    return jobs_.consume_all([](event* job) { benchmark::DoNotOptimize(job->ended); });
  }

 private:
  boost::lockfree::queue<event*> jobs_{window};
};

// One thread returns jobs, and the other collects them between microseconds of other work.
template <class Mailbox>
void return_jobs(benchmark::State& state) {
  std::vector<event> jobs(window);
  Mailbox box;
  microsecond_task();
  while (state.KeepRunning()) {
    std::atomic<std::size_t> collected = 0;
    const std::jthread worker([&] {
      for (std::size_t sent = 0, allowed = 0; sent < million; ++sent) {
        while (sent == allowed) allowed = collected + window;
        event& job = jobs[sent % window];
        job.ended = flyball::detail::attempt_end::succeeded;
        box.deliver(job);
      }
    });
    for (; collected < million; microsecond_task()) collected += box.collect();
  }
  state.counters["tasks"] = million;
}

constexpr std::size_t block_bytes = 64;

class own_spares {
 public:
  void* take() { return blocks_.take(block_bytes); }
  bool keep(void* block) { return blocks_.keep(block, block_bytes); }

 private:
  flyball::detail::block_cache blocks_;
};

class boost_spares {
 public:
  void* take() {
    void* block = nullptr;
    return blocks_.pop(block) ? block : nullptr;
  }
  bool keep(void* block) { return blocks_.bounded_push(block); }

 private:
  boost::lockfree::stack<void*, boost::lockfree::capacity<128>> blocks_;
};

template <class Spares>
void reuse_blocks(benchmark::State& state) {
  Spares spares;
  std::array<void*, 10> in_use{};
  for (void*& block : in_use) block = ::operator new(block_bytes);
  while (state.KeepRunning()) {
    for (std::size_t round = 0; round < million / in_use.size(); ++round) {
      for (void* block : in_use) benchmark::DoNotOptimize(spares.keep(block));
      for (void*& block : in_use) benchmark::DoNotOptimize(block = spares.take());
    }
  }
  for (void* block : in_use) ::operator delete(block);
  state.counters["tasks"] = million;
}

}  // namespace

void add_handoffs() {
  add("mailbox/flyball", return_jobs<own_mailbox>);
  add("mailbox/boost", return_jobs<boost_mailbox>);
  add("spares/flyball", reuse_blocks<own_spares>);
  add("spares/boost", reuse_blocks<boost_spares>);
}

}  // namespace bench
