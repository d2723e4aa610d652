// The decision trace, in JSON Lines. docs/observability.md gives the format.
#pragma once

#include <cstddef>
#include <filesystem>
#include <string>
#include <vector>

#include <flyball/observation.hpp>
#include <flyball/options.hpp>

#include "scheduler/error_box.hpp"
#include "support/files.hpp"

namespace flyball::detail {

class trace_writer {
 public:
  // Moments count from the Unix epoch.
  trace_writer(const options& settings, moment now);

  // A failed write ends the trace with a warning: it must not stop the work.
  void add(moment now, const observation& seen, std::size_t limit, control_state state,
           const std::vector<decision>& decisions, error_box& errors);
  void finish(moment now, error_box& errors);

 private:
  [[nodiscard]] std::string take_sample(moment now);
  void write(const std::string& lines, error_box& errors);

  std::filesystem::path path_;
  descriptor file_;
  moment start_;
  observation sample_;
  seconds limit_time_{0};
  control_state state_ = control_state::base;
};

}  // namespace flyball::detail
