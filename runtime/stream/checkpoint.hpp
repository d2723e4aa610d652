// Tells the user of a run's checkpoints and keeps them in a file. docs/streams.md gives the format.
#pragma once

#include <cstdint>

#include <flyball/source.hpp>
#include <flyball/stream_options.hpp>

#include "scheduler/spin.hpp"

namespace flyball::detail {

class checkpoints {
 public:
  // Throws if the source does not start over, or the file is no checkpoint or cannot be written.
  checkpoints(const run_options& options, const source_base& origin);

  [[nodiscard]] std::uint64_t start() const { return start_; }
  // When `position` should be saved, if ever.
  [[nodiscard]] clock::time_point due(std::uint64_t position) const;
  void save(std::uint64_t position);

 private:
  const run_options* options_;
  std::uint64_t start_;
  std::uint64_t saved_;
  clock::time_point next_;
};

}  // namespace flyball::detail
