#include "committer.hpp"

#include <algorithm>
#include <chrono>
#include <thread>
#include <utility>

namespace flyball::detail {
namespace {

bool is_from_rebalance(rd_kafka_resp_err_t code) {
  return code == RD_KAFKA_RESP_ERR_REBALANCE_IN_PROGRESS ||
         code == RD_KAFKA_RESP_ERR_ILLEGAL_GENERATION ||
         code == RD_KAFKA_RESP_ERR_UNKNOWN_MEMBER_ID || code == RD_KAFKA_RESP_ERR__ASSIGNMENT_LOST;
}

}  // namespace

std::optional<std::map<partition_id, kafka_commit>> read_commits(const kafka_client& client,
                                                                 std::span<const partition_id> ids,
                                                                 seconds patience) {
  std::map<partition_id, kafka_commit> found;
  if (ids.empty()) return found;
  const partition_list list = list_of(ids);
  if (rd_kafka_committed(client.get(), list.get(), kafka_timeout(patience)) !=
      RD_KAFKA_RESP_ERR_NO_ERROR) {
    return std::nullopt;
  }
  for (const rd_kafka_topic_partition_t& one : elements_of(*list)) {
    if (one.err != RD_KAFKA_RESP_ERR_NO_ERROR) return std::nullopt;
    kafka_commit& commit = found[{one.topic, one.partition}];
    commit.offset = std::max<std::int64_t>(one.offset, -1);
    if (one.metadata != nullptr)
      commit.metadata.assign(static_cast<const char*>(one.metadata), one.metadata_size);
  }
  return found;
}

committer::committer(const kafka_client& client)
    : client_(&client), answers_(rd_kafka_queue_new(client.get())) {}

progress_map committer::starting_points(std::span<const partition_id> ids) {
  const progress_map remembered = std::exchange(remembered_, {});
  progress_map found;
  auto commits = read_commits(*client_, ids, std::chrono::seconds(10));
  if (!commits) {
    client_->warn("cannot read the group's commits, so more records may be repeated");
    for (const partition_id& id : ids) history_.erase(id);
    return found;
  }
  for (const auto& [id, commit] : *commits) {
    history& mine = history_[id];
    if (remembered.contains(id) && (commit == mine.stored || commit == mine.sent)) {
      found.emplace(id, remembered.at(id));
    } else if (commit.offset >= 0) {
      found.emplace(id, from_commit(commit.offset, commit.metadata));
    }
    mine = {.stored = commit, .sent = commit};
  }
  return found;
}

void committer::remember(progress_map last) {
  last.merge(remembered_);
  remembered_ = std::move(last);
}

bool committer::is_busy() {
  if (busy_) collect(seconds(0));
  return busy_;
}

void committer::begin(const progress_map& all) {
  if (std::exchange(too_large_, false)) most_metadata_ /= 2;
  refusal_ = RD_KAFKA_RESP_ERR_NO_ERROR;
  const partition_list list = list_of({});
  for (const auto& [id, progress] : all) {
    kafka_commit next{.offset = progress.offset, .metadata = to_metadata(progress, most_metadata_)};
    history& mine = history_[id];
    if (next == mine.stored && next == mine.sent) continue;
    rd_kafka_topic_partition_t& one =
        *rd_kafka_topic_partition_list_add(list.get(), id.topic.c_str(), id.number);
    one.offset = next.offset;
    if (!next.metadata.empty()) {
      one.metadata = rd_kafka_mem_malloc(client_->get(), next.metadata.size());
      one.metadata_size =
          next.metadata.copy(static_cast<char*>(one.metadata), next.metadata.size());
    }
    mine.sent = std::move(next);
  }
  if (list->cnt == 0) return;
  if (const auto code =
          rd_kafka_commit_queue(client_->get(), list.get(), answers_.get(), nullptr, nullptr))
    throw_kafka_error("cannot commit", code);
  busy_ = true;
}

void committer::collect(seconds patience) {
  const kafka_owned<rd_kafka_event_t, rd_kafka_event_destroy> answer(
      rd_kafka_queue_poll(answers_.get(), kafka_timeout(patience)));
  if (!answer) return;
  busy_ = false;
  refusal_ = rd_kafka_event_error(answer.get());
  const rd_kafka_resp_err_t of_all = refusal_;
  if (const auto* const list = rd_kafka_event_topic_partition_list(answer.get())) {
    for (const rd_kafka_topic_partition_t& one : elements_of(*list))
      note({one.topic, one.partition}, one.err != RD_KAFKA_RESP_ERR_NO_ERROR ? one.err : of_all);
  }
  client_->check();
  if (refusal_ != RD_KAFKA_RESP_ERR_NO_ERROR && !too_large_ && !is_from_rebalance(refusal_))
    client_->warn(std::string("a commit has failed: ") + rd_kafka_err2str(refusal_));
}

void committer::note(const partition_id& id, rd_kafka_resp_err_t code) {
  if (code == RD_KAFKA_RESP_ERR_NO_ERROR) {
    history& mine = history_[id];
    mine.stored = mine.sent;
    return;
  }
  refusal_ = code;
  too_large_ = too_large_ || code == RD_KAFKA_RESP_ERR_OFFSET_METADATA_TOO_LARGE;
  if (code == RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED ||
      code == RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED)
    throw_kafka_error("cannot commit " + name_of(id), code);
}

committer::result committer::commit(const progress_map& all, clock::time_point deadline) {
  constexpr std::chrono::milliseconds before_next_try{200};
  const auto is_answered = [&] {
    while (busy_ && clock::now() < deadline) collect(deadline - clock::now());
    return !busy_;
  };
  while (is_answered() && clock::now() < deadline) {
    begin(all);
    if (!is_answered()) break;
    if (refusal_ == RD_KAFKA_RESP_ERR_NO_ERROR) return result::stored;
    if (is_from_rebalance(refusal_)) return result::rebalancing;
    if (!too_large_ || most_metadata_ == 0) std::this_thread::sleep_for(before_next_try);
  }
  return result::unanswered;
}

}  // namespace flyball::detail
