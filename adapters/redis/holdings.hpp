// The entries that a consumer has been given. A thread of its own tells the server what became of
// them, and keeps renewing the claim on the rest so that slow work is not taken for a death.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <exception>
#include <list>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

#include "group_link.hpp"

namespace flyball::detail {

class holdings {
 public:
  explicit holdings(redis_member& member);

  // Gives the entry the next position. One with its id that is still held has been replaced, as
  // when the stream is made anew, and what becomes of that is not reported.
  void take(const redis::entry& one, bool suspect);
  // Writes the letter as soon as the server takes it.
  void bury(dead_letter letter);
  [[nodiscard]] bool holds(const std::string& id) const;
  // Whether it holds an entry that gets no other chance if this process dies too.
  [[nodiscard]] bool holds_suspect() const;
  void settle(std::span<const receipt> ended);
  // Waits until the server knows of all receipts. Positions then start over.
  void flush();
  // Throws the first error that the thread has met.
  void check() const;

 private:
  struct claim {
    std::string id;
    std::uint64_t serial = 0;
    std::uint64_t deliveries = 0;
    bool suspect = false;
    // Until then no other consumer can have taken it. It is not moved once it has passed.
    clock::time_point safe_until;
    event_fate fate = event_fate::done;
    std::string cause{};  // of a failure
  };
  struct burial {
    dead_letter letter;
    std::uint64_t serial = 0;
  };
  using lock = std::unique_lock<std::mutex>;

  void serve(const std::stop_token& stop);
  // Without the lock meanwhile. An error is kept, and does not keep the other steps from being
  // done.
  template <class F>
  void step(lock& guard, const F& action);
  void renew(lock& guard, const std::stop_token& stop);
  void report(lock& guard, const std::stop_token& stop);
  [[nodiscard]] std::vector<burial> give_back(const std::vector<claim>& ended,
                                              const std::stop_token& stop);
  void write_letters(lock& guard);
  [[nodiscard]] bool is_current(const std::string& id, std::uint64_t serial) const;
  void forget(const std::string& id, std::uint64_t serial);

  redis_member* member_;
  group_link link_;

  mutable std::mutex mutex_;
  std::condition_variable_any changed_;
  std::uint64_t next_position_ = 0;
  std::uint64_t serials_ = 0;
  std::unordered_map<std::uint64_t, claim> in_run_;
  std::vector<claim> ended_;
  std::list<burial> burials_;
  std::unordered_map<std::string, std::uint64_t> serial_of_;  // of all the above, by id
  clock::time_point bury_at_;
  std::optional<clock::time_point> letters_refused_since_;
  bool has_suspect_ = false;
  bool flushing_ = false;
  std::exception_ptr error_;
  std::jthread thread_;
};

}  // namespace flyball::detail
