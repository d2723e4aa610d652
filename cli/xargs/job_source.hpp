// Items, from lines or from Redis, made into jobs.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>

#include <flyball/source.hpp>
#include <flyball/tuning.hpp>

#include "xargs/job.hpp"
#include "xargs/settings.hpp"

namespace flyball::xargs {

class job_source : public source<job_ptr> {
 public:
  // Throws if the input cannot be opened.
  [[nodiscard]] static std::unique_ptr<job_source> open(const settings& asked);

  // Waits first while too much finished output is waiting for its turn.
  bool fetch(std::vector<job_ptr>& into, std::size_t most, std::stop_token stop) final;
  void output_waits(job& ended);
  void output_gone(job& printed);

  // Reads a file through a second time. Empty for other input, and if stopped.
  [[nodiscard]] virtual std::optional<std::uint64_t> count_items(
      const std::stop_token& /*stop*/) const {
    return std::nullopt;
  }
  // Known once the input has ended.
  [[nodiscard]] std::optional<std::uint64_t> total_items() const;
  // Because the job log has them.
  [[nodiscard]] std::uint64_t items_skipped() const { return skipped_; }
  [[nodiscard]] virtual tuning own_tuning() { return {}; }
  [[nodiscard]] virtual std::uint64_t dead_letters() const { return 0; }

 protected:
  explicit job_source(const settings& asked) : asked_(&asked) {}

  virtual bool fetch_jobs(std::vector<job_ptr>& into, std::size_t most,
                          const std::stop_token& stop) = 0;

  [[nodiscard]] const settings& asked() const { return *asked_; }
  [[nodiscard]] item number(std::string text) { return {++items_, std::move(text)}; }
  [[nodiscard]] std::uint64_t items_read() const { return items_; }
  void skip() { ++skipped_; }
  // Returns the job that the item has joined. Full ones go to `into`.
  job_ptr add(item one, std::vector<job_ptr>& into);
  void close_job(std::vector<job_ptr>& into);

 private:
  const settings* asked_;
  spill_file spill_;
  job_ptr open_;
  std::size_t open_bytes_ = 0;
  std::uint64_t jobs_ = 0;
  std::atomic<std::uint64_t> items_{0};
  std::atomic<std::uint64_t> skipped_{0};
  std::atomic<bool> ended_{false};

  std::mutex mutex_;
  std::condition_variable_any eased_;
  std::size_t backlog_ = 0;
};

}  // namespace flyball::xargs
