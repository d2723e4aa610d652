// What `run` and `sweep` have in common.
#pragma once

#include <string>
#include <vector>

#include "command.hpp"
#include "rig.hpp"

namespace flyball::cli {

// `own`, between WORKLOAD and the options that size it.
[[nodiscard]] std::vector<parameter> workload_parameters(std::string names,
                                                         std::vector<parameter> own);
[[nodiscard]] workloads::workload_options workload_of(const arguments& given);
[[nodiscard]] seconds length_of(const arguments& given, std::string_view name, seconds usual);

// Shows the run on standard error: a live line on a terminal, and otherwise one a second. Ctrl-C
// ends it early.
[[nodiscard]] std::vector<workloads::sample> watch_run(workloads::rig& rig,
                                                       const workloads::plan& run);
// 0, or 128 plus the signal that ended a run.
[[nodiscard]] int interruption_status();

}  // namespace flyball::cli
