#include "http_loop.hpp"

#include <sys/epoll.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <span>
#include <stdexcept>
#include <utility>

namespace fetch {
namespace {

std::size_t discard(char* /*data*/, std::size_t size, std::size_t count, void* /*context*/) {
  return size * count;
}

}  // namespace

http_loop::http_loop() : epoll_(epoll_create1(EPOLL_CLOEXEC)), multi_(curl_multi_init()) {
  if (epoll_ < 0 || multi_ == nullptr) throw std::runtime_error("cannot make an event loop");
  curl_multi_setopt(multi_, CURLMOPT_SOCKETFUNCTION, watch_socket);
  curl_multi_setopt(multi_, CURLMOPT_SOCKETDATA, this);
  curl_multi_setopt(multi_, CURLMOPT_TIMERFUNCTION, set_curl_timer);
  curl_multi_setopt(multi_, CURLMOPT_TIMERDATA, this);
}

http_loop::~http_loop() {
  transfers_.clear();
  curl_multi_cleanup(multi_);
  close(epoll_);
}

void http_loop::get(const std::string& url, std::function<void(const response&)> done) {
  transfer next{.handle = {curl_easy_init(), curl_easy_cleanup},
                .done = std::move(done),
                .began = steady::now()};
  CURL* const handle = next.handle.get();
  if (handle == nullptr) throw std::runtime_error("cannot make a transfer");
  curl_easy_setopt(handle, CURLOPT_URL, url.c_str());
  curl_easy_setopt(handle, CURLOPT_NOPROXY, "127.0.0.1");
  curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(handle, CURLOPT_TIMEOUT, 30L);
  curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, discard);
  if (curl_multi_add_handle(multi_, handle) != CURLM_OK)
    throw std::runtime_error("cannot start a transfer");
  transfers_.emplace(handle, std::move(next));
}

void http_loop::after(flyball::seconds delay, std::function<void()> wake) {
  timers_.emplace(steady::now() + std::chrono::ceil<steady::duration>(delay), std::move(wake));
}

void http_loop::run() {
  std::array<epoll_event, 256> ready{};
  while (!transfers_.empty() || !timers_.empty()) {
    const int count = epoll_wait(epoll_, ready.data(), int{ready.size()}, milliseconds_to_sleep());
    for (const epoll_event& one :
         std::span(ready).first(static_cast<std::size_t>(std::max(count, 0)))) {
      act(one.data.fd, ((one.events & EPOLLIN) != 0 ? CURL_CSELECT_IN : 0) |
                           ((one.events & EPOLLOUT) != 0 ? CURL_CSELECT_OUT : 0) |
                           ((one.events & EPOLLERR) != 0 ? CURL_CSELECT_ERR : 0));
    }
    const steady::time_point now = steady::now();
    while (!timers_.empty() && timers_.begin()->first <= now)
      timers_.extract(timers_.begin()).mapped()();
    if (curl_due_ && *curl_due_ <= now) {
      curl_due_.reset();
      act(CURL_SOCKET_TIMEOUT, 0);
    }
  }
}

int http_loop::milliseconds_to_sleep() const {
  const steady::time_point now = steady::now();
  steady::time_point due = curl_due_.value_or(now + std::chrono::seconds(1));
  if (!timers_.empty()) due = std::min(due, timers_.begin()->first);
  return static_cast<int>(
      std::chrono::ceil<std::chrono::milliseconds>(std::max(due, now) - now).count());
}

void http_loop::act(curl_socket_t socket, int events) {
  int left = 0;
  curl_multi_socket_action(multi_, socket, events, &left);
  while (const CURLMsg* const news = curl_multi_info_read(multi_, &left)) {
    CURL* const handle = news->easy_handle;
    const transfer ended = std::move(transfers_.extract(handle).mapped());
    response answer{.took = steady::now() - ended.began};
    if (news->data.result == CURLE_OK) {
      curl_off_t retry_after = 0;
      curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &answer.status);
      curl_easy_getinfo(handle, CURLINFO_RETRY_AFTER, &retry_after);
      answer.retry_after = std::chrono::seconds(retry_after);
    }
    curl_multi_remove_handle(multi_, handle);
    ended.done(answer);
  }
}

int http_loop::watch_socket(CURL* /*handle*/, curl_socket_t socket, int what, void* loop,
                            void* mark) {
  const auto& self = *static_cast<http_loop*>(loop);
  if (what == CURL_POLL_REMOVE) {
    epoll_ctl(self.epoll_, EPOLL_CTL_DEL, socket, nullptr);
    return 0;
  }
  epoll_event wanted{.events = ((what & CURL_POLL_IN) != 0 ? EPOLLIN : 0U) |
                               ((what & CURL_POLL_OUT) != 0 ? EPOLLOUT : 0U),
                     .data = {.fd = socket}};
  curl_multi_assign(self.multi_, socket, loop);
  return epoll_ctl(self.epoll_, mark == nullptr ? EPOLL_CTL_ADD : EPOLL_CTL_MOD, socket, &wanted);
}

int http_loop::set_curl_timer(CURLM* /*multi*/, long milliseconds, void* loop) {
  auto& due = static_cast<http_loop*>(loop)->curl_due_;
  due.reset();
  if (milliseconds >= 0) due = steady::now() + std::chrono::milliseconds(milliseconds);
  return 0;
}

}  // namespace fetch
