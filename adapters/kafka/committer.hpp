// Reads and writes a group's commits. Only one is under way at a time, so none overtakes another.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string>

#include "assignment.hpp"
#include "client.hpp"

namespace flyball::detail {

struct kafka_commit {
  std::int64_t offset = -1;  // negative: there is none
  std::string metadata{};

  bool operator==(const kafka_commit&) const = default;
};

// Empty if the coordinator does not answer in time.
[[nodiscard]] std::optional<std::map<partition_id, kafka_commit>> read_commits(
    const kafka_client& client, std::span<const partition_id> ids, seconds patience);

class committer {
 public:
  enum class result : std::uint8_t { stored, rebalancing, unanswered };

  explicit committer(const kafka_client& client);

  // Where to begin in partitions that have just been assigned. Of the others, the client finds it.
  [[nodiscard]] progress_map starting_points(std::span<const partition_id> ids);
  // For partitions that have been given up. If one comes straight back, and nobody has committed to
  // it meanwhile, its reading goes on from here even if this could not be committed.
  void remember(progress_map last);

  // Whether a commit is under way. All of these throw kafka::error if commits are refused for good.
  [[nodiscard]] bool is_busy();
  // Sends what has changed. It must not be busy.
  void begin(const progress_map& all);
  [[nodiscard]] result commit(const progress_map& all, clock::time_point deadline);

 private:
  struct history {
    kafka_commit stored;
    kafka_commit sent;  // which may have been stored without an answer
  };

  void collect(seconds patience);
  void note(const partition_id& id, rd_kafka_resp_err_t code);

  const kafka_client* client_;
  kafka_owned<rd_kafka_queue_t, rd_kafka_queue_destroy> answers_;
  std::map<partition_id, history> history_;
  progress_map remembered_;
  std::size_t most_metadata_ = 4096;  // a broker's offset.metadata.max.bytes by default
  bool busy_ = false;
  bool too_large_ = false;
  rd_kafka_resp_err_t refusal_ = RD_KAFKA_RESP_ERR_NO_ERROR;  // of the latest
};

}  // namespace flyball::detail
