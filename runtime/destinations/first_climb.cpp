#include "destinations/first_climb.hpp"

#include <algorithm>
#include <bit>
#include <cmath>

#include <flyball/observation.hpp>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {
namespace {

using namespace constants;

// A level is judged after a round of its tasks, and this many at least.
constexpr double fewest_samples = 2;
// Until there are samples, the logarithms of durations are taken to have this deviation.
constexpr double guessed_deviation = 0.5;
// Within this many standard errors of no queue it goes on, as too few tasks cost work.
constexpr double benefit_of_doubt = 1;
// It ends at this many. Each task is another look, and a climb that ends too soon is slow to mend.
constexpr double proof_of_queue = 3.5;
// The estimate of the unloaded duration errs upward by this many. A few samples also understate
// their deviation, as Student's t allows for by about the same factor over their number.
constexpr double caution = 2;

}  // namespace

first_climb::level& first_climb::level::operator+=(const level& other) {
  count += other.count;
  company += other.company;
  time += other.time;
  roots += other.roots;
  return *this;
}

double first_climb::level::scatter() const {
  return std::max(0.0, count * (time.count() * count / (roots * roots) - 1));
}

std::size_t first_climb::top() const { return std::min(std::size_t{1} << stage_, most_); }

std::size_t first_climb::load() const {
  return revisits_ ? std::size_t{1} << (stage_ - 1) : std::max(top(), blind_load_);
}

bool first_climb::is_blind() const { return real(instants_) * negligible_time >= 1; }

seconds first_climb::longest_silence(seconds patience) const {
  level all;
  for (const level& one : levels_) all += one;
  return std::max(patience, stuck_rounds * all.time / std::max(all.count, 1.0));
}

void first_climb::break_silence() {
  const std::size_t from = load();
  revisits_ = false;
  blind_load_ = from + std::min(from, most_ - from);
}

void first_climb::add(std::size_t company, seconds duration) {
  instants_ = duration < observation::instant ? instants_ + 1 : 0;
  if (instants_ > 0) return;
  const auto number = static_cast<std::size_t>(std::bit_width(company - 1));
  levels_.resize(std::max(levels_.size(), number + 1));
  levels_[number] += {
      .count = 1, .company = real(company), .time = duration, .roots = std::sqrt(duration.count())};
  ++ended_;
  estimate_unloaded();
  while (!knee_ && judge()) {
  }
}

double first_climb::variance() const {
  double squares = guessed_deviation * guessed_deviation;
  double freedom = 1;
  for (const level& one : levels_) {
    if (one.count == 0) continue;
    squares += 4 * one.scatter();
    freedom += one.count - 1;
  }
  return squares / freedom;
}

// Higher levels have more samples, and may have queued.
void first_climb::estimate_unloaded() {
  const double deviation = std::sqrt(variance());
  level so_far;
  unloaded_ = seconds::max();
  for (const level& one : levels_) {
    so_far += one;
    if (so_far.count == 0) continue;
    const seconds mean = so_far.time / so_far.count;
    unloaded_ = std::min(unloaded_, mean * (1 + caution * deviation / std::sqrt(so_far.count)));
  }
}

void first_climb::end_at(double carried) {
  knee_ = bounds{.most = top()}.fit(carried + staffing * (std::sqrt(carried) - 1));
}

// A service that lets some wait and serves others at once shows no queue in the tasks that end.
// Slot time does. That is up to twice too high while the first round of a stage is under way, and
// variable tasks need a wider margin.
bool first_climb::has_stopped_paying(const level& below) {
  if (below.count == 0 || blind_load_ > top() || ended_ < std::max(unseen_tail, real(top()) / 2))
    return false;
  const double inflation = busy_ / ended_ / std::max(unloaded_, below.time / below.count);
  if (inflation <
      (2 + variance()) * (1 + caution * std::sqrt(variance() * (1 / ended_ + 1 / below.count))))
    return false;
  end_at(real(top()) / inflation);
  return true;
}

bool first_climb::judge() {
  if (stage_ >= levels_.size()) return false;
  const level& now = levels_[stage_];
  // A level that a silence has passed gets no more than the tasks that began in it.
  const double enough =
      top() < blind_load_ ? real(top()) / 2 : std::max(fewest_samples, real(top()));
  if (now.count < enough) {
    const bool in_vain = top() < blind_load_ && ended_ >= 2 * real(blind_load_);
    stage_ += in_vain ? 1 : 0;
    return in_vain;
  }
  level below;
  for (std::size_t number = 0; number < stage_; ++number) below += levels_[number];
  if (below.count > 0) {
    const double slowdown = 2 * std::log((now.roots / now.count) / (below.roots / below.count));
    const double errors =
        (slowdown - large_move) / std::sqrt(variance() * (1 / now.count + 1 / below.count));
    if (errors > benefit_of_doubt) {
      blind_load_ = 0;
      revisits_ = below.count < now.count;
      if (errors < proof_of_queue * (1 + caution / (now.count + below.count - real(stage_))))
        return false;
      end_at(now.company * (below.time / below.count) / now.time);
      return false;
    }
  }
  revisits_ = false;
  if (has_stopped_paying(below)) return false;
  if (top() == most_) {
    knee_ = most_;
    return false;
  }
  ++stage_;
  busy_ = seconds(0);
  ended_ = 0;
  return true;
}

}  // namespace flyball::detail
