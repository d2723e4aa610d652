// A member's partitions, and each record's way from the brokers through a buffer and the run to a
// commit. It knows no client, clock or lock.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include <flyball/detail/event_guide.hpp>
#include <flyball/kafka.hpp>

#include "offset_ledger.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

using progress_map = std::map<partition_id, partition_progress>;

struct assignment_terms {
  kafka::ordering order = kafka::ordering::key;
  std::size_t partition_window = 1;
  bool keeps_originals = false;  // for dead letters
};

class assignment {
 public:
  struct room {
    std::size_t records = 0;
    std::size_t bytes = 0;
  };
  struct flow_changes {
    std::vector<partition_id> pause;
    std::vector<partition_id> resume;
  };

  explicit assignment(const assignment_terms& terms) : terms_(terms) {}

  void add(const partition_id& id, const std::optional<partition_progress>& start);
  // Giving partitions up: they take no more records, and their leases are to be ended. Returns
  // copies of those.
  [[nodiscard]] std::vector<lease> close(std::span<const partition_id> ids);
  // Whether none of those that are closed has a record in the run, or waiting for the producer.
  [[nodiscard]] bool closed_are_quiet() const;
  // From now on nothing that happens to their records counts.
  [[nodiscard]] progress_map drop_closed();

  // From the brokers. With `overfull`, the record's partition is to be paused.
  void receive(kafka::record&& one, clock::time_point now, bool overfull = false);
  void reach_end(const partition_id& id, std::int64_t offset);
  [[nodiscard]] room room_in_buffer() const;
  [[nodiscard]] bool is_half_empty() const;
  // The caller must pause and resume these.
  [[nodiscard]] flow_changes regulate(clock::time_point now);

  // To the run, which counts positions from 0. Partitions take turns.
  void take(std::vector<kafka::record>& into, std::vector<event_facts>& facts, std::size_t most);
  // Null if the record's partition has been given up.
  [[nodiscard]] std::unique_ptr<kafka::record> take_original(std::uint64_t position);
  // Records are done once the producer has confirmed its first `sent` messages.
  void settle(std::span<const receipt> ended, std::int64_t sent);
  void confirm(std::int64_t confirmed);
  [[nodiscard]] bool awaits_producer() const { return !unconfirmed_.empty(); }

  [[nodiscard]] progress_map progress() const;
  [[nodiscard]] std::vector<partition_id> ids() const;
  [[nodiscard]] std::vector<kafka::partition_stats> stats() const;
  // Whether every partition has been read to its end, and all of that is done.
  [[nodiscard]] bool is_drained() const;

 private:
  struct buffered {
    kafka::record record;
    std::size_t bytes = 0;
    clock::time_point since;
  };
  struct partition {
    partition(partition_id which, const std::optional<partition_progress>& start);

    partition_id id;
    std::size_t seed;  // of its keys
    offset_ledger ledger;
    lease hold;
    std::deque<buffered> buffer;
    std::size_t buffer_bytes = 0;
    std::size_t in_run = 0;
    std::size_t run_bytes = 0;
    std::size_t unconfirmed = 0;
    bool at_end = false;
    bool wants_pause = false;
    bool paused = false;
    bool set_aside = false;  // it is stuck, and its buffer does not count
    bool closed = false;
    bool dropped = false;
  };
  struct in_flight {
    partition* home = nullptr;
    std::int64_t offset = 0;
    std::size_t bytes = 0;
    std::unique_ptr<kafka::record> original{};
  };
  struct finished {
    partition* home;
    std::int64_t offset;
    std::int64_t sent;
  };

  // Null if it is not this member's. If the reading has gone back, the partition begins anew.
  [[nodiscard]] partition* reading(std::string_view topic, std::int32_t number,
                                   std::int64_t offset);
  void set_aside(partition& one, bool aside);
  void clear_buffer(partition& one);
  void retire(std::unique_ptr<partition> one);
  // The share of its window that it uses.
  [[nodiscard]] double fill_of(const partition& one) const;
  void hand_out(partition& home, std::vector<kafka::record>& into, std::vector<event_facts>& facts);

  assignment_terms terms_;
  std::map<partition_id, std::unique_ptr<partition>> partitions_;
  std::vector<std::unique_ptr<partition>> dropped_;  // while records refer to them
  partition* last_read_ = nullptr;
  partition_id last_served_;
  std::size_t buffered_ = 0;
  std::size_t buffered_bytes_ = 0;
  std::int64_t next_position_ = 0;
  open_list<in_flight> in_run_;
  std::deque<finished> unconfirmed_;
  std::int64_t confirmed_ = 0;
};

}  // namespace flyball::detail
