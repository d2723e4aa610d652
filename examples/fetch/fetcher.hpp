// Fetches one URL again and again on one thread, with as many requests in flight as the limiter
// allows.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <utility>

#include <flyball/limiter.hpp>

#include "http_loop.hpp"

namespace fetch {

class fetcher {
 public:
  fetcher(std::string url, flyball::controller_options bounds,
          std::function<void(const response&)> on_response)
      : url_(std::move(url)),
        on_response_(std::move(on_response)),
        limiter_(std::move(bounds),
                 {.timer = [this](flyball::seconds delay, std::function<void()> wake) {
                   loop_.after(delay, std::move(wake));
                 }}) {}

  // Starts requests for so long, and returns when they have all ended.
  void run_for(flyball::seconds span) {
    loop_.after(span, [this] { stop_.request_stop(); });
    ask_for_permit();
    loop_.run();
  }

 private:
  // One request always waits in line, so the limiter sees a backlog.
  void ask_for_permit() {
    limiter_.async_acquire(
        [this](std::optional<flyball::limiter::permit> permit) {
          if (!permit) return;
          send(std::make_shared<flyball::limiter::permit>(std::move(*permit)));
          ask_for_permit();
        },
        stop_.get_token());
  }

  void send(std::shared_ptr<flyball::limiter::permit> permit) {
    loop_.get(url_, [this, permit = std::move(permit)](const response& answer) {
      on_response_(answer);
      if (answer.status == 429 || answer.status == 503) {
        permit->release_overloaded(answer.retry_after);
      } else {
        permit->release(answer.status == 200 ? flyball::outcome::success
                                             : flyball::outcome::failure);
      }
    });
  }

  std::string url_;
  std::function<void(const response&)> on_response_;
  std::stop_source stop_;
  http_loop loop_;
  flyball::limiter limiter_;
};

}  // namespace fetch
