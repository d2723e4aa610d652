// Jobs from a queue, which must hear how each of its messages has ended.
#pragma once

#include <exception>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "xargs/job_source.hpp"

namespace flyball::xargs {

[[nodiscard]] std::unique_ptr<job_source> open_redis(const settings& asked);
// Throws std::invalid_argument if the command was built without Kafka.
[[nodiscard]] std::unique_ptr<job_source> open_kafka(const settings& asked);

class queue_jobs : public job_source {
 public:
  void finish() override { queue().finish(); }

 protected:
  using job_source::job_source;

  [[nodiscard]] virtual source_base& queue() = 0;
  // Passes each message to take(), also those that came before an error.
  virtual bool fetch_messages(std::vector<job_ptr>& into, std::size_t most,
                              const std::stop_token& stop) = 0;
  // A message without usable text is a job that fails, and is shown by its `name`.
  job_ptr take(const std::optional<std::string>& text, const std::string& name, bool alone,
               std::vector<job_ptr>& into);

 private:
  bool fetch_jobs(std::vector<job_ptr>& into, std::size_t most, const std::stop_token& stop) final;
  void acknowledge_jobs(std::span<const receipt> ended) final;
  [[nodiscard]] job_ptr release(std::uint64_t sequence);

  std::mutex mutex_;
  std::map<std::uint64_t, job_ptr> held_;
};

}  // namespace flyball::xargs
