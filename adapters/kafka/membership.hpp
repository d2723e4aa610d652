// One run's place in a consumer group. A thread of its own polls, whatever the handlers do, and so
// reads, commits, pauses partitions and hands them over.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <exception>
#include <memory>
#include <mutex>
#include <span>
#include <stop_token>
#include <thread>
#include <vector>

#include "assignment.hpp"
#include "committer.hpp"
#include "outbox.hpp"

namespace flyball::detail {

class kafka_membership {
 public:
  // Connects. `outbox` may be null.
  kafka_membership(kafka::consumer_options options, std::shared_ptr<kafka_outbox> outbox);

  // As on a source. The first joins the group.
  bool fetch(std::vector<kafka::record>& into, std::vector<event_facts>& facts, std::size_t most,
             const std::stop_token& stop);
  [[nodiscard]] std::unique_ptr<kafka::record> take_original(std::uint64_t position);
  void settle(std::span<const receipt> ended);
  // Commits and leaves the group, for good.
  void leave();

  [[nodiscard]] bool has_joined() const { return thread_.joinable(); }
  // From any thread.
  [[nodiscard]] std::vector<kafka::partition_stats> stats() const;

 private:
  using lock = std::unique_lock<std::mutex>;

  [[nodiscard]] static kafka_config config_for(const kafka::consumer_options& options);
  static void on_rebalance(rd_kafka_t* handle, rd_kafka_resp_err_t event,
                           rd_kafka_topic_partition_list_t* list, void* opaque);
  void join();

  // On its thread. An error is kept for the run.
  template <class F>
  void guarded(const F& action) noexcept;
  void serve(const std::stop_token& stop);
  void read(const std::stop_token& stop);
  void rouse_fetchers();
  void heed(const rd_kafka_message_t& notice);
  void publish();
  void keep_house();
  void regulate();
  void take_over(rd_kafka_topic_partition_list_t& list);
  void hand_over(std::span<const partition_id> ids);
  // Until `is_over()` holds under the lock, or the deadline. Returns whether it does.
  template <class F>
  bool await_run(const F& is_over, clock::time_point deadline);
  void conclude();

  kafka::consumer_options options_;
  std::shared_ptr<kafka_outbox> outbox_;

  mutable std::mutex mutex_;
  std::condition_variable_any for_run_;
  std::condition_variable_any for_thread_;
  assignment assignment_;
  bool drained_ = false;
  std::exception_ptr error_;

  // The thread's.
  std::vector<kafka::record> unpublished_;
  std::size_t polls_while_full_ = 0;
  std::size_t read_in_a_row_ = 0;
  bool fetchers_may_sleep_ = false;
  bool has_been_assigned_ = false;
  bool closing_ = false;
  clock::time_point next_housekeeping_;
  clock::time_point next_commit_;
  clock::time_point next_end_check_;

  kafka_client client_;
  committer commits_;
  std::jthread thread_;
};

}  // namespace flyball::detail
