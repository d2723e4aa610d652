#include "xargs/job_source.hpp"

#include <unistd.h>

#include <algorithm>
#include <limits>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include <flyball/lines.hpp>

#include "xargs/job_log.hpp"
#include "xargs/queue_jobs.hpp"

namespace flyball::xargs {
namespace {

constexpr std::size_t most_items_at_once = 4096;
constexpr std::size_t most_backlog = std::size_t{256} << 20U;

class line_jobs final : public job_source {
 public:
  explicit line_jobs(const settings& asked)
      : job_source(asked),
        input_(asked.input ? lines(*asked.input, format()) : lines::standard_input(format())),
        earlier_(asked.resume ? earlier_run(*asked.job_log) : earlier_run()) {}

  [[nodiscard]] std::optional<std::uint64_t> count_items(
      const std::stop_token& stop) const override {
    const std::filesystem::path file = asked().input.value_or("/proc/self/fd/0");
    if (!std::filesystem::is_regular_file(file) || !from_the_top_) return std::nullopt;
    lines again(file, format());
    std::uint64_t count = 0;
    for (bool more = true; more;) {
      if (stop.stop_requested()) return std::nullopt;
      std::vector<std::string> batch;
      more = again.fetch(batch, most_items_at_once, stop);
      count += batch.size();
    }
    return count;
  }

 private:
  [[nodiscard]] lines_options format() const {
    return {.nul_separated = asked().nul_separated, .max_bytes = std::size_t{1} << 20U};
  }

  bool fetch_jobs(std::vector<job_ptr>& into, std::size_t most,
                  const std::stop_token& stop) override {
    bool more = true;
    while (more && into.empty() && !stop.stop_requested()) {
      std::vector<std::string> batch;
      std::exception_ptr error;
      try {
        more =
            input_.fetch(batch, std::min(most * asked().items_per_job, most_items_at_once), stop);
      } catch (...) {
        error = std::current_exception();
      }
      for (std::string& text : batch) take(number(std::move(text)), into);
      if (error || !more) close_jobs(into);
      if (error) std::rethrow_exception(error);
    }
    if (!more) earlier_.check_length(items_read());
    return more;
  }

  void take(item one, std::vector<job_ptr>& into) {
    if (one.text.find('\0') != std::string::npos) {
      throw std::runtime_error(
          fmt::format("item {} holds a NUL byte; if that separates the items, use -0", one.number));
    }
    if (earlier_.succeeded(one)) {
      skip();
    } else {
      add(std::move(one), into);
    }
  }

  bool from_the_top_ = asked().input || lseek(STDIN_FILENO, 0, SEEK_CUR) == 0;
  lines input_;
  earlier_run earlier_;
};

}  // namespace

std::unique_ptr<job_source> job_source::open(const settings& asked) {
  if (asked.redis) return open_redis(asked);
  if (asked.kafka) return open_kafka(asked);
  return std::make_unique<line_jobs>(asked);
}

std::size_t job_source::room_for_jobs() const {
  constexpr std::size_t most_held_bytes = std::size_t{64} << 20U;
  // What one worker holds, no other can work on.
  constexpr std::size_t most_claimed_jobs = 64;
  if (backlog_ >= most_backlog) return 0;
  if (asked_->destination_of && held_bytes_ >= most_held_bytes) return 0;
  if (!asked_->destination_of || !asked_->redis) return std::numeric_limits<std::size_t>::max();
  return most_claimed_jobs - std::min(most_claimed_jobs, waiting_items_ / asked_->items_per_job);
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

job_ptr job_source::add(item one, std::vector<job_ptr>& into, bool alone) {
  // What Linux allows at the least, less room for the environment.
  constexpr std::size_t most_bytes = 100'000;
  constexpr std::size_t most_open_jobs = 4096;
  constexpr std::size_t most_open_bytes = std::size_t{16} << 20U;
  const std::size_t bytes = one.text.size() + 1 + sizeof(char*);
  std::string key = asked_->destination_of ? asked_->destination_of(one.text) : std::string();
  auto found = open_for_.find(key);
  if (found != open_for_.end() && (alone || (*found->second)->item_bytes + bytes > most_bytes)) {
    close_job(found->second, into);
    found = open_for_.end();
  }
  if (found == open_for_.end()) {
    job& made = *open_.emplace_back(std::make_shared<job>(spill_));
    made.destination = std::move(key);
    found = open_for_.emplace(made.destination, std::prev(open_.end())).first;
  }
  job_ptr joined = *found->second;
  joined->item_bytes += bytes;
  open_bytes_ += bytes;
  joined->items.push_back(std::move(one));
  if (alone || joined->items.size() >= asked_->items_per_job) close_job(found->second, into);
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
