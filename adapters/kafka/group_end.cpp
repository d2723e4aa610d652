#include "group_end.hpp"

#include <algorithm>
#include <chrono>
#include <optional>
#include <vector>

#include "committer.hpp"

namespace flyball::detail {
namespace {

constexpr std::chrono::seconds answer_time{3};

std::optional<int> partitions_in(const kafka_client& client, const std::string& name) {
  const kafka_owned<rd_kafka_topic_t, rd_kafka_topic_destroy> topic(
      rd_kafka_topic_new(client.get(), name.c_str(), nullptr));
  const rd_kafka_metadata_t* raw = nullptr;
  if (!topic || rd_kafka_metadata(client.get(), 0, topic.get(), &raw, kafka_timeout(answer_time)) !=
                    RD_KAFKA_RESP_ERR_NO_ERROR) {
    return std::nullopt;
  }
  const kafka_owned<const rd_kafka_metadata_t, rd_kafka_metadata_destroy> answer(raw);
  if (answer->topic_cnt != 1 || answer->topics->err != RD_KAFKA_RESP_ERR_NO_ERROR)
    return std::nullopt;
  return answer->topics->partition_cnt;
}

}  // namespace

bool others_are_done(const kafka_client& client, std::span<const std::string> topics,
                     std::span<const partition_id> done) {
  std::vector<partition_id> open;
  for (const std::string& topic : topics) {
    const std::optional<int> count = partitions_in(client, topic);
    if (!count) return false;
    for (partition_id id{.topic = topic}; id.number < *count; ++id.number) {
      if (!std::ranges::binary_search(done, id)) open.push_back(id);
    }
  }
  const auto commits = read_commits(client, open, answer_time);
  const auto ends = client.offsets_at(kafka_client::edge::end, open, answer_time);
  if (!commits || ends.size() < open.size()) return false;
  std::erase_if(open,
                [&](const partition_id& id) { return commits->at(id).offset >= ends.at(id); });
  // One that is empty needs no commit.
  const auto firsts = client.offsets_at(kafka_client::edge::first, open, answer_time);
  return std::ranges::all_of(open, [&](const partition_id& id) {
    return firsts.contains(id) && firsts.at(id) >= ends.at(id);
  });
}

}  // namespace flyball::detail
