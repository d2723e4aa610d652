// Items, from lines or from a queue, made into jobs.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string_view>
#include <unordered_map>

#include <flyball/source.hpp>
#include <flyball/tuning.hpp>

#include "xargs/job.hpp"
#include "xargs/settings.hpp"

namespace flyball::xargs {

class job_source : public source<job_ptr> {
 public:
  // Throws if the input cannot be opened.
  [[nodiscard]] static std::unique_ptr<job_source> open(const settings& asked);

  // Waits first while too much finished output, or too much input, is waiting for its turn.
  bool fetch(std::vector<job_ptr>& into, std::size_t most, std::stop_token stop) final;
  void acknowledge(std::span<const receipt> ended) final;
  // If a run is cut short, `deliver` gets the jobs that were taken up and not delivered, in order.
  void on_leftover(std::function<void(job&)> deliver) { deliver_ = std::move(deliver); }

  // A job's way through the run. The first two are for each attempt.
  void take_up(const job_ptr& one);
  void output_waits(job& ended);
  void output_gone(job& printed);

  // Jobs with destinations are read far ahead, so it is not enough to stop reading when output
  // piles up. This holds a worker while it does so because of a slow reader.
  void await_printing();
  void set_printing(bool printing);

  // Reads a file through a second time. Empty for other input, and if stopped.
  [[nodiscard]] virtual std::optional<std::uint64_t> count_items(
      const std::stop_token& /*stop*/) const {
    return std::nullopt;
  }
  // Known once the input has ended.
  [[nodiscard]] std::optional<std::uint64_t> total_items() const;
  // Whether the input has ended, and no other job is left to deliver.
  [[nodiscard]] bool has_one_job_left();
  [[nodiscard]] std::uint64_t jobs_delivered() const { return jobs_delivered_; }
  // Because the job log has them.
  [[nodiscard]] std::uint64_t items_skipped() const { return skipped_; }
  [[nodiscard]] virtual tuning own_tuning() { return {}; }
  [[nodiscard]] virtual std::uint64_t dead_letters() const { return 0; }

 protected:
  explicit job_source(const settings& asked) : asked_(&asked) {}

  virtual bool fetch_jobs(std::vector<job_ptr>& into, std::size_t most,
                          const std::stop_token& stop) = 0;
  virtual void acknowledge_jobs(std::span<const receipt> /*ended*/) {}

  [[nodiscard]] const settings& asked() const { return *asked_; }
  [[nodiscard]] std::uint64_t next_number() { return ++items_; }
  [[nodiscard]] std::uint64_t items_read() const { return items_; }
  void skip() { ++skipped_; }
  // Returns the job that the item has joined. Full ones go to `into`. Throws if the
  // command line would be too long.
  job_ptr add(item one, std::vector<job_ptr>& into, bool alone = false);
  void add_empty_job() { open_job(""); }
  void close_jobs(std::vector<job_ptr>& into);
  // For a job that no worker has taken up, and none will.
  void pass_over(const job_ptr& one);

 private:
  using job_list = std::list<job_ptr>;
  using job_index = std::unordered_map<std::string_view, job_list::iterator>;

  job_index::iterator open_job(std::string destination);
  void close_job(job_list::iterator place, std::vector<job_ptr>& into);
  // Under the mutex.
  [[nodiscard]] std::size_t room_for_jobs() const;

  const settings* asked_;
  spill_file spill_;
  std::function<void(job&)> deliver_;
  // The jobs that are being filled, oldest first: one for each destination.
  job_list open_;
  job_index open_for_;
  std::size_t open_bytes_ = 0;
  std::uint64_t jobs_ = 0;
  std::atomic<std::uint64_t> items_{0};
  std::atomic<std::uint64_t> skipped_{0};
  std::atomic<bool> ended_{false};

  std::mutex mutex_;
  std::condition_variable_any eased_;
  std::condition_variable printed_;
  std::size_t backlog_ = 0;
  bool printing_ = false;
  std::atomic<std::uint64_t> jobs_delivered_{0};
  std::size_t held_bytes_ = 0;     // of the items of jobs that are fetched and not delivered
  std::size_t waiting_items_ = 0;  // of those that are not taken up either
  std::map<std::uint64_t, job_ptr> taken_up_;
};

[[nodiscard]] std::unique_ptr<job_source> open_input(const settings& asked);

}  // namespace flyball::xargs
