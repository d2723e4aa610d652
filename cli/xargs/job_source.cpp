#include "xargs/job_source.hpp"

#include <algorithm>
#include <limits>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "xargs/queue_jobs.hpp"

namespace flyball::xargs {
namespace {

constexpr std::size_t most_backlog = std::size_t{256} << 20U;

}  // namespace

std::unique_ptr<job_source> job_source::open(const settings& asked) {
  if (asked.redis) return open_redis(asked);
  if (asked.kafka) return open_kafka(asked);
  return open_input(asked);
}

std::size_t job_source::room_for_jobs() const {
  constexpr std::size_t most_held_bytes = std::size_t{64} << 20U;
  // What one worker holds, no other can work on.
  constexpr std::size_t most_claimed_jobs = 64;
  if (backlog_ >= most_backlog) return 0;
  if (held_bytes_ >= most_held_bytes) return 0;
  if (!asked_->destination_of || !asked_->redis) return std::numeric_limits<std::size_t>::max();
  return most_claimed_jobs - std::min(most_claimed_jobs, waiting_items_ / asked_->size.items);
}

bool job_source::fetch(std::vector<job_ptr>& into, std::size_t most, std::stop_token stop) {
  std::unique_lock guard(mutex_);
  if (!eased_.wait(guard, stop, [this] { return room_for_jobs() > 0; })) return true;
  most = std::min(most, room_for_jobs());
  guard.unlock();
  ended_ = !fetch_jobs(into, most, stop);
  return !ended_;
}

// No worker has a job that is reported.
void job_source::acknowledge(std::span<const receipt> ended) {
  for (const receipt& note : ended) {
    if (note.fate != event_fate::unfinished) continue;
    std::unique_lock guard(mutex_);
    const auto left = taken_up_.extract(note.position);
    guard.unlock();
    if (left.empty()) continue;
    job& one = *left.mapped();
    // Kafka offers it again with all its retries, and a failure would send it to the dead letters.
    if (asked_->kafka && !one.end.succeeded()) one.end = {};
    deliver_(one);
  }
  acknowledge_jobs(ended);
}

void job_source::pass_over(const job_ptr& one) {
  take_up(one);
  one->end = {};
  deliver_(*one);
}

void job_source::take_up(const job_ptr& one) {
  if (one->taken_up) return;
  const std::lock_guard guard(mutex_);
  taken_up_.emplace(one->sequence, one);
  one->taken_up = true;
  waiting_items_ -= one->items.size();
  if (asked_->redis) eased_.notify_one();
}

void job_source::output_waits(job& ended) {
  constexpr std::size_t memory_is_dearer = 16;
  std::unique_lock guard(mutex_);
  backlog_ -= std::exchange(ended.backlog_share, 0);
  if (asked_->destination_of && backlog_ >= most_backlog) {
    guard.unlock();
    for (spool& one : ended.output) one.spill();
    guard.lock();
  }
  for (const spool& one : ended.output) {
    ended.backlog_share += one.bytes_on_disk() + memory_is_dearer * one.bytes_in_memory();
  }
  backlog_ += ended.backlog_share;
}

void job_source::output_gone(job& printed) {
  const std::lock_guard guard(mutex_);
  backlog_ -= std::exchange(printed.backlog_share, 0);
  held_bytes_ -= printed.item_bytes;
  printed.delivered = true;
  ++jobs_delivered_;
  taken_up_.erase(printed.sequence);
  eased_.notify_one();
}

// Printing never waits for a job, so this cannot deadlock.
void job_source::await_printing() {
  std::unique_lock guard(mutex_);
  printed_.wait(guard, [this] { return !printing_ || backlog_ < most_backlog; });
}

void job_source::set_printing(bool printing) {
  const std::lock_guard guard(mutex_);
  printing_ = printing;
  if (!printing) printed_.notify_all();
}

std::optional<std::uint64_t> job_source::total_items() const {
  return ended_ ? std::optional(items_.load()) : std::nullopt;
}

bool job_source::has_one_job_left() {
  const std::lock_guard guard(mutex_);
  return ended_ && jobs_delivered_ + 1 == jobs_;
}

job_source::job_index::iterator job_source::open_job(std::string destination) {
  job& made = *open_.emplace_back(std::make_shared<job>(spill_));
  made.destination = std::move(destination);
  made.chars = asked_->size.most_chars ? asked_->command.fixed_chars() : 0;
  return open_for_.emplace(made.destination, std::prev(open_.end())).first;
}

job_ptr job_source::add(item one, std::vector<job_ptr>& into, bool alone) {
  constexpr std::size_t most_open_jobs = 4096;
  constexpr std::size_t most_open_bytes = std::size_t{16} << 20U;
  const job_size& size = asked_->size;
  const std::size_t bytes =
      one.text.size() + 1 + sizeof(char*) * std::max<std::size_t>(one.words.size(), 1);
  const std::size_t chars = size.most_chars ? asked_->command.chars_for(one) : 0;
  if (size.most_chars && asked_->command.fixed_chars() + chars > *size.most_chars) {
    throw std::runtime_error(fmt::format("item {} does not fit in a command line of {} bytes",
                                         one.number, *size.most_chars));
  }

  std::string key = asked_->destination_of ? asked_->destination_of(one.text) : std::string();
  auto found = open_for_.find(key);
  if (found != open_for_.end()) {
    const job& open = **found->second;
    const bool is_too_long = open.item_bytes + bytes > size.most_bytes ||
                             open.chars + chars > size.most_chars.value_or(0);
    if (is_too_long && size.exits_if_too_long && size.is_stated) {
      throw std::runtime_error(fmt::format("items {} to {} do not fit in one command line",
                                           open.items.front().number, one.number));
    }
    if (is_too_long || alone) {
      close_job(found->second, into);
      found = open_for_.end();
    }
  }
  if (found == open_for_.end()) found = open_job(std::move(key));
  job_ptr joined = *found->second;
  joined->item_bytes += bytes;
  joined->chars += chars;
  open_bytes_ += bytes;
  joined->items.push_back(std::move(one));
  if (alone || joined->items.size() >= size.items) close_job(found->second, into);
  while (open_.size() > most_open_jobs || open_bytes_ > most_open_bytes)
    close_job(open_.begin(), into);
  return joined;
}

// To keep the order of their first items, older jobs go with it.
void job_source::close_job(job_list::iterator place, std::vector<job_ptr>& into) {
  const auto end = std::next(place);
  const std::lock_guard guard(mutex_);
  for (auto next = asked_->keep_order ? open_.begin() : place; next != end;
       next = open_.erase(next)) {
    job& closed = *into.emplace_back(*next);
    closed.sequence = jobs_++;
    closed.number = jobs_ + skipped_;
    open_for_.erase(closed.destination);
    open_bytes_ -= closed.item_bytes;
    held_bytes_ += closed.item_bytes;
    waiting_items_ += closed.items.size();
  }
}

void job_source::close_jobs(std::vector<job_ptr>& into) {
  while (!open_.empty()) close_job(open_.begin(), into);
}

}  // namespace flyball::xargs
