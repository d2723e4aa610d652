// What a replica set shares with its requests: the table under a lock, and the background work of
// probing replicas and of sharing the table.
#pragma once

#include <cstddef>
#include <list>
#include <memory>
#include <mutex>
#include <stop_token>

#include "resilience/callouts.hpp"
#include "resilience/replicas/table.hpp"
#include "scheduler/timer_service.hpp"

namespace flyball::detail {

class replica_core final : public alarm, public std::enable_shared_from_this<replica_core> {
 public:
  replica_core(std::shared_ptr<scheduler> owner, replica_table table, replica_set::probe ping);

  void open();
  void close() noexcept;
  void ring() noexcept override;

  [[nodiscard]] const replica_set_options& options() const { return table_.options(); }
  [[nodiscard]] std::size_t size() const { return table_.size(); }

  template <class F>
  auto with_table(const F& action) {
    const std::lock_guard guard(mutex_);
    return action(table_);
  }
  // After a change that may have brought a probe forward.
  void reschedule();

 private:
  struct running_probe {
    std::size_t replica = 0;
    std::stop_source stop{};
    clock::time_point give_up_at = clock::time_point::max();
    bool given_up = false;
  };

  void send_probe(std::size_t replica);
  void probe(std::list<running_probe>::iterator mine);
  void share_in_background();
  void share() noexcept;

  std::shared_ptr<scheduler> owner_;
  replica_set::probe ping_;

  std::mutex mutex_;
  callouts callouts_;
  replica_table table_;
  std::list<running_probe> probes_;
  clock::time_point share_at_ = clock::time_point::max();
  bool warned_ = false;
  bool closed_ = false;
};

}  // namespace flyball::detail
