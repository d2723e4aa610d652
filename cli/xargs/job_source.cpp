#include "xargs/job_source.hpp"

#include <unistd.h>

#include <algorithm>
#include <limits>
#include <map>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include <flyball/lines.hpp>
#include <flyball/redis.hpp>

#include "xargs/job_log.hpp"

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

class redis_jobs final : public job_source {
 public:
  explicit redis_jobs(const settings& asked) : job_source(asked), entries_(*asked.queue) {}

  void finish() override { entries_.finish(); }

  [[nodiscard]] tuning own_tuning() override { return entries_.shared_tuning(); }
  [[nodiscard]] std::uint64_t dead_letters() const override { return entries_.dead_letters(); }

 private:
  // To the stream every job is done once it is printed; Redis must hear how it went.
  void acknowledge_jobs(std::span<const receipt> ended) override {
    std::vector<receipt> receipts;
    for (const receipt& note : ended) {
      const job_ptr one = release(note.position);
      receipt each{.fate = event_fate::unfinished};
      const bool not_its_fault =
          one->end.how == ending::kind::unstartable && one->end.ends_the_run();
      if (one->delivered && one->end.succeeded()) {
        each.fate = event_fate::done;
      } else if (one->delivered && one->end.conclusive() && !not_its_fault) {
        each.fate = event_fate::failed;
        each.error = std::make_exception_ptr(std::runtime_error("the job " + one->end.describe()));
      }
      for (const item& part : one->items) {
        each.position = part.number - 1;
        receipts.push_back(each);
      }
    }
    entries_.acknowledge(receipts);
  }

  // Entries may be far apart, so a job does not wait to be filled.
  bool fetch_jobs(std::vector<job_ptr>& into, std::size_t most,
                  const std::stop_token& stop) override {
    std::vector<redis::entry> batch;
    std::exception_ptr error;
    bool more = true;
    try {
      more = entries_.fetch(batch, most * asked().items_per_job, stop);
    } catch (...) {
      error = std::current_exception();
    }
    for (const redis::entry& entry : batch) take(entry, into);
    close_jobs(into);
    const std::lock_guard guard(mutex_);
    for (const job_ptr& one : into) held_[one->sequence] = one;
    if (error) std::rethrow_exception(error);
    return more;
  }

  void take(const redis::entry& entry, std::vector<job_ptr>& into) {
    const auto field =
        std::ranges::find(entry.fields, "item", &redis::field_list::value_type::first);
    const bool usable =
        field != entry.fields.end() && field->second.find('\0') == std::string::npos;
    // One that has failed before runs alone, so that it takes no others with it.
    const bool alone = !usable || entry.deliveries > 1;
    const job_ptr joined = add(number(usable ? field->second : entry.id), into, alone);
    joined->redeliverable = entry.deliveries < asked().queue->max_deliveries;
    if (!usable) joined->end.how = ending::kind::unusable;
  }

  job_ptr release(std::uint64_t sequence) {
    const std::lock_guard guard(mutex_);
    return std::move(held_.extract(sequence).mapped());
  }

  redis::consumer entries_;
  std::mutex mutex_;
  std::map<std::uint64_t, job_ptr> held_;
};

}  // namespace

std::unique_ptr<job_source> job_source::open(const settings& asked) {
  if (asked.queue) return std::make_unique<redis_jobs>(asked);
  return std::make_unique<line_jobs>(asked);
}

std::size_t job_source::room_for_jobs() const {
  constexpr std::size_t most_held_bytes = std::size_t{64} << 20U;
  // What one worker holds, no other can work on.
  constexpr std::size_t most_claimed_jobs = 64;
  if (backlog_ >= most_backlog) return 0;
  if (asked_->destination_of && held_bytes_ >= most_held_bytes) return 0;
  if (!asked_->destination_of || !asked_->queue) return std::numeric_limits<std::size_t>::max();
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

// Unfinished jobs are reported last, when no worker has any.
void job_source::acknowledge(std::span<const receipt> ended) {
  if (std::ranges::find(ended, event_fate::unfinished, &receipt::fate) != ended.end()) {
    std::unique_lock guard(mutex_);
    const std::map<std::uint64_t, job_ptr> left = std::exchange(taken_up_, {});
    guard.unlock();
    for (const auto& [sequence, one] : left) deliver_(*one);
  }
  acknowledge_jobs(ended);
}

void job_source::take_up(const job_ptr& one) {
  if (one->taken_up) return;
  const std::lock_guard guard(mutex_);
  taken_up_.emplace(one->sequence, one);
  one->taken_up = true;
  waiting_items_ -= one->items.size();
  if (asked_->queue) eased_.notify_one();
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
