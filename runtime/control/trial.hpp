// Whether failures are the load's fault. A quota or a cap lets as much through in any stretch from
// one surge of refusals to another, however hard it is pressed. Bad items fail at any pace, so each
// lowering of the ceiling lowers throughput and leaves their share as it was.
#pragma once

#include <cstdint>
#include <deque>
#include <optional>

#include <flyball/time.hpp>

namespace flyball::detail {

class trial {
 public:
  struct totals {
    seconds elapsed{0};
    seconds busy{0};  // with the tasks that were served
    double served = 0;
    double ended = 0;
    double failed = 0;
  };

  // The items are at fault.
  struct acquittal {
    double share = 0;  // of them that are bad, at the most
    double longest_run = 0;
    double failures = 0;  // that it rests on
    double load = 0;      // the most that the service was seen to take
  };

  void add(const totals& more);
  // So many of the failures are no evidence after all.
  void strike(double failures);
  // A surge begins, while about `running` tasks are being served.
  void surged(double running);
  // The service has been shut since, and has refused `run` tasks.
  void shut(double run);
  // It has served a task that began since.
  void reopened();
  // Drops the evidence so far.
  void forget();
  // The failures have ceased, and the next have a fresh trial.
  void close();

  // For each refusal.
  [[nodiscard]] std::optional<acquittal> judge(double running);

 private:
  enum class event : std::uint8_t {
    surge,
    // A quota that returns all at once is spent sooner at a higher load, so its rate shows only
    // from one reopening to the next.
    reopening,
    shutting,  // which may have come late in such a quota's period
  };

  struct mark {
    event what = event::surge;
    totals at;
    double running = 0;
    seconds slack{0};  // it may have been this much later
  };

  struct pace {
    double throughput = 0;
    double load = 0;
  };

  [[nodiscard]] static pace at_least(const mark& from, const mark& to);
  [[nodiscard]] pace at_most_since(const mark& from, double running) const;

  totals now_;
  std::optional<mark> pending_;  // until the service reopens
  std::deque<mark> marks_;
  double longest_run_ = 0;
  double acquittals_ = 0;
};

}  // namespace flyball::detail
