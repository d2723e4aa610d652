// The failure detector on a pool's timer, with the three ways to ping.
#include <algorithm>
#include <mutex>
#include <unordered_map>
#include <utility>

#include <flyball/liveness.hpp>
#include <flyball/pool.hpp>

#include "resilience/callouts.hpp"
#include "resilience/liveness/failure_detector.hpp"
#include "resilience/liveness/tcp_pinger.hpp"
#include "scheduler/scheduler.hpp"
#include "support/require.hpp"

namespace flyball {

class liveness_monitor::impl final : public detail::alarm,
                                     public std::enable_shared_from_this<impl> {
 public:
  impl(detail::scheduler& owner, liveness_options options,
       std::function<bool(const std::string&)> starts_down)
      : owner_(owner.shared_from_this()),
        options_(std::move(options)),
        starts_down_(std::move(starts_down)),
        detector_(options_) {
    const auto* function = std::get_if<ping_function>(&options_.ping);
    const auto* sender = std::get_if<ping_sender>(&options_.ping);
    detail::require((function == nullptr || *function) && (sender == nullptr || *sender),
                    "a monitor's ping must not be an empty function");
    detail::require(options_.max_ping_calls >= 1, "max_ping_calls must be at least 1");
    owner.timers().start();
  }

  // Runs `action(detector, now)` under the lock, and sets the alarm that it may then need.
  template <class F>
  auto with_detector(const F& action) {
    owner_->require_same_process();
    const lock guard(mutex_);
    const auto result = action(detector_, now());
    arm();
    return result;
  }

  bool add(const std::string& node) {
    auto addresses = uses_tcp() ? detail::resolve_tcp(node) : std::vector<detail::tcp_address>();
    const bool up = !starts_down_ || !starts_down_(node);
    return with_detector([&](detail::failure_detector& detector, moment time) {
      const bool added = detector.add(node, time, up);
      if (added && uses_tcp()) addresses_[node] = std::move(addresses);
      return added;
    });
  }

  bool remove(const std::string& node) {
    return with_detector([&](detail::failure_detector& detector, moment time) {
      addresses_.erase(node);
      return detector.remove(node, time);
    });
  }

  void close() {
    if (!owner_->in_same_process()) return;
    liveness_options callbacks;  // destroyed here, as the timer thread may be the last owner
    lock guard(mutex_);
    closed_ = true;
    owner_->timers().clear(*this);
    if (callouts_.await_other_threads(guard)) return;
    std::swap(callbacks.on_failed, options_.on_failed);
    std::swap(callbacks.on_recovered, options_.on_recovered);
    std::swap(callbacks.ping, options_.ping);
  }

  [[nodiscard]] bool ends_at_close() const override { return true; }

  void ring() noexcept override {
    lock guard(mutex_);
    if (ended()) return;
    // The alarm is set once, at the end.
    armed_for_ = moment::min();
    if (uses_tcp()) collect_connections(guard);
    detector_.advance(now());
    if (uses_tcp()) start_connections(guard);
    send_call();
    send_messenger();
    armed_for_ = moment::max();
    arm();
    // Connections are polled, which needs no thread of their own.
    if (!closed_ && uses_tcp() && (!tcp_.idle() || detector_.may_have_ping())) {
      arm_at(now() + std::min<moment>(std::chrono::milliseconds(5), timeout() / 4));
    }
  }

 private:
  using lock = std::unique_lock<std::mutex>;

  static moment now() { return detail::clock::now().time_since_epoch(); }
  [[nodiscard]] moment timeout() const {
    return std::chrono::ceil<moment>(options_.probing.ping_timeout);
  }
  [[nodiscard]] bool ended() const { return closed_ || owner_->workers().count().closed(); }
  [[nodiscard]] bool uses_tcp() const { return uses_tcp_; }

  void arm() {
    if (const auto wake = detector_.next_wake(); wake && !closed_) arm_at(*wake);
  }
  void arm_at(moment time) {
    if (time >= armed_for_) return;
    owner_->timers().set(shared_from_this(), detail::clock::time_point(time));
    armed_for_ = time;
  }

  template <class F>
  void call_user(lock& guard, const F& callback) {
    callouts_.make(guard, [&] { owner_->errors()->guard(callback); });
  }

  [[nodiscard]] std::optional<detail::ping> take_ping() {
    return ended() ? std::nullopt : detector_.take_ping(now());
  }

  // One background job at a time delivers the reports and calls a ping_sender.
  void send_messenger() {
    const bool has_pings =
        std::holds_alternative<ping_sender>(options_.ping) && detector_.may_have_ping();
    if (messenger_out_ || (!has_pings && !detector_.has_report())) return;
    messenger_out_ = owner_->background().send(
        detail::task([self = shared_from_this()] { self->run_messenger(); }),
        detail::background_kind::brief);
  }

  void run_messenger() {
    lock guard(mutex_);
    while (deliver_report(guard) || send_ping(guard)) {
    }
    messenger_out_ = false;
  }

  [[nodiscard]] bool deliver_report(lock& guard) {
    const auto report = closed_ ? std::nullopt : detector_.take_report();
    if (!report) return false;
    if (!detector_.status(report->node)) addresses_.erase(report->node);
    const auto& callback = report->up ? options_.on_recovered : options_.on_failed;
    if (callback) call_user(guard, [&] { callback(report->node); });
    return true;
  }

  [[nodiscard]] bool send_ping(lock& guard) {
    const auto* const send = std::get_if<ping_sender>(&options_.ping);
    const auto next = send != nullptr ? take_ping() : std::nullopt;
    if (!next) return false;
    arm();
    call_user(guard, [&] { (*send)(next->node, next->sequence); });
    return true;
  }

  void collect_connections(lock& guard) {
    guard.unlock();
    const std::vector<detail::ping> connected = tcp_.collect(now());
    guard.lock();
    for (const detail::ping& one : connected) detector_.answer(one.node, one.sequence, now());
  }

  void start_connections(lock& guard) {
    while (const auto next = tcp_.has_room() ? take_ping() : std::nullopt) {
      const std::vector<detail::tcp_address> addresses = addresses_.at(next->node);
      guard.unlock();
      const std::error_code lack = tcp_.start(*next, addresses, now() + timeout());
      guard.lock();
      if (!lack) continue;
      detector_.withdraw(*next, now());
      if (std::exchange(warned_, true)) continue;
      owner_->errors()->warn("cannot probe " + next->node + " (" + lack.message() +
                             "); such probes are skipped");
    }
  }

  // One background job at a time is sent. It takes its ping only when it runs, and sends the next.
  void send_call() {
    if (ended() || call_sent_ || calls_ >= options_.max_ping_calls ||
        !std::holds_alternative<ping_function>(options_.ping) || !detector_.may_have_ping()) {
      return;
    }
    call_sent_ =
        owner_->background().send(detail::task([self = shared_from_this()] { self->run_call(); }),
                                  detail::background_kind::waiting);
  }

  void run_call() {
    lock guard(mutex_);
    call_sent_ = false;
    const auto next = take_ping();
    arm();
    // A node whose calls hang must not take all the threads: further pings to it count as lost.
    constexpr std::size_t most_calls_to_a_node = 3;
    if (next && calls_to_[next->node] < most_calls_to_a_node) {
      ++calls_;
      ++calls_to_[next->node];
      send_call();
      bool answered = false;
      call_user(guard, [&] { answered = std::get<ping_function>(options_.ping)(next->node); });
      --calls_;
      if (--calls_to_[next->node] == 0) calls_to_.erase(next->node);
      if (answered) detector_.answer(next->node, next->sequence, now());
      arm();
    }
    send_call();
  }

  std::shared_ptr<detail::scheduler> owner_;
  liveness_options options_;
  bool uses_tcp_ = std::holds_alternative<tcp_connect>(options_.ping);
  std::function<bool(const std::string&)> starts_down_;
  detail::tcp_pinger tcp_;  // the timer thread's alone

  std::mutex mutex_;
  detail::failure_detector detector_;
  detail::callouts callouts_;
  moment armed_for_ = moment::max();
  bool closed_ = false;

  std::unordered_map<std::string, std::vector<detail::tcp_address>> addresses_;
  bool warned_ = false;

  std::unordered_map<std::string, std::size_t> calls_to_;
  std::size_t calls_ = 0;
  bool call_sent_ = false;
  bool messenger_out_ = false;
};

liveness_monitor::liveness_monitor(pool& workers, liveness_options options)
    : liveness_monitor(workers, std::move(options), nullptr) {}

liveness_monitor::liveness_monitor(pool& workers, liveness_options options,
                                   std::function<bool(const std::string&)> starts_down)
    : impl_(std::make_shared<impl>(detail::scheduler_of(workers), std::move(options),
                                   std::move(starts_down))) {}

liveness_monitor::~liveness_monitor() { impl_->close(); }

bool liveness_monitor::add(const std::string& node) { return impl_->add(node); }

bool liveness_monitor::remove(const std::string& node) { return impl_->remove(node); }

void liveness_monitor::ping_response(const std::string& node, std::uint64_t sequence) {
  impl_->with_detector([&](detail::failure_detector& detector, moment now) {
    detector.answer(node, sequence, now);
    return true;
  });
}

void liveness_monitor::alive(const std::string& node) {
  impl_->with_detector([&](detail::failure_detector& detector, moment now) {
    detector.alive(node, now);
    return true;
  });
}

std::optional<node_status> liveness_monitor::status(const std::string& node) const {
  return impl_->with_detector(
      [&](const detail::failure_detector& detector, moment) { return detector.status(node); });
}

liveness_stats liveness_monitor::stats() const {
  return impl_->with_detector(
      [](const detail::failure_detector& detector, moment) { return detector.stats(); });
}

}  // namespace flyball
