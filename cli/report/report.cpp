// flyball report, and the same for a run of another subcommand.
#include <stdexcept>

#include <fmt/core.h>

#include "report/page.hpp"
#include "report/recording.hpp"
#include "scratch_file.hpp"

namespace flyball::cli {
namespace {

int run_report(const arguments& given) {
  const output_file page(given, "--output", "TRACE");
  const trace recorded = read_trace(*given.text("TRACE"));
  if (!page && !given.has("--json"))
    throw std::invalid_argument("name the page to write with -o OUT.html");
  if (page) page.write(report_page(recorded));
  const trace_totals totals = totals_of(recorded);
  if (given.has("--json")) {
    fmt::print(R"({{"seconds":{},"threads":{},"throughput":{},"succeeded":{:.0f},"failed":{:.0f},)"
               R"("samples":{},"decisions":{},"cut_off":{}}})"
               "\n",
               recorded.length().count(), totals.threads, totals.throughput, totals.succeeded,
               totals.failed, recorded.samples.size(), recorded.decision_count, recorded.cut_off);
  } else {
    fmt::print("Wrote {}: {:.1f} s and {} decisions{}.\n", page.path().string(),
               recorded.length().count(), recorded.decision_count,
               recorded.cut_off ? ", without the trace's incomplete last line" : "");
  }
  return 0;
}

command report_command() {
  return {.name = "report",
          .summary = "Turn a pool's trace into a page that shows what it chose, and why",
          .example = "flyball report enrich.jsonl -o enrich.html",
          .parameters = {{"TRACE", "TRACE.jsonl",
                          "From options::trace_file or --trace; at most 1 GiB", true},
                         {"-o,--output", "OUT.html", "The page to write"},
                         json_flag()},
          .run = run_report};
}

const bool report_added = add_command(report_command);

}  // namespace

recording::recording(const arguments& given) : report_(given, "--report", "--trace") {
  if (const output_file trace(given, "--trace"); trace) trace_file_ = trace.path();
  if (!report_) return;
  if (trace_file_.empty()) {
    nameless_trace_ = workloads::scratch_file(workloads::scratch_folder());
    trace_file_ = fmt::format("/proc/self/fd/{}", nameless_trace_.get());
  } else if (std::filesystem::is_other(trace_file_)) {
    throw std::invalid_argument("with --report, --trace must be a file that can be read back");
  }
}

void recording::write_report(const std::vector<charts::point>& utilization) const {
  if (report_) report_.write(report_page(read_trace(trace_file_), utilization));
}

}  // namespace flyball::cli
