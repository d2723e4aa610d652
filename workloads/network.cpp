// TCP uploads of 16 to 48 KiB to a server in another process on loopback. Shaping in the kernel
// would need root, so the server plays the link: it answers each upload when that would have passed
// through the link's queue and its delay.
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <mutex>
#include <system_error>
#include <thread>

#include <fmt/core.h>

#include <flyball/per_worker.hpp>

#include "loopback_port.hpp"
#include "processes.hpp"
#include "support/files.hpp"
#include "workload.hpp"

namespace flyball::workloads {
namespace {

using namespace std::chrono_literals;
using detail::descriptor;

constexpr std::uint32_t mean_upload = 32768;
using upload_buffer = std::array<char, std::size_t{2} * mean_upload>;

void require_socket(bool holds, const char* action) {
  if (!holds) throw std::system_error(errno, std::generic_category(), action);
}

// A stopped process gets short counts, whatever the flags.
template <class Call>
bool move_all(Call call, int socket, char* bytes, std::size_t size) {
  while (size > 0) {
    const ssize_t moved = call(socket, bytes, size, MSG_NOSIGNAL);
    if (moved < 0 && errno == EINTR) continue;
    if (moved <= 0) return false;
    bytes += moved;
    size -= static_cast<std::size_t>(moved);
  }
  return true;
}

class network_bound final : public workload {
 public:
  explicit network_bound(const workload_options& options)
      : delay_(options.delay.value_or(10ms)), megabits_(options.megabits) {
    const descriptor listener = port_.listen();
    server_.emplace([&] {
      for (;;) {
        descriptor client(accept(listener.get(), nullptr, nullptr));
        require_socket(client || errno == ECONNABORTED, "cannot accept a connection");
        std::thread([this, client = std::move(client)] { serve(client.get()); }).detach();
      }
    });
  }

  void task() override {
    upload_buffer bytes{};
    const auto size = static_cast<std::uint32_t>(mean_upload * spread());
    std::memcpy(bytes.data(), &size, sizeof size);
    require_socket(move_all(send, connection_->get(), bytes.data(), sizeof size + size) &&
                       move_all(recv, connection_->get(), bytes.data(), 1),
                   "the connection to the server broke");
  }

  [[nodiscard]] resource_use use() const override { return {.busy = sending_->get()}; }
  [[nodiscard]] std::string bottleneck() const override {
    return fmt::format("a link of {} Mbit/s", megabits_);
  }

 private:
  void serve(int client) {
    upload_buffer bytes{};
    std::uint32_t size = 0;
    while (move_all(recv, client, bytes.data(), sizeof size)) {
      std::memcpy(&size, bytes.data(), sizeof size);
      if (size > bytes.size() || !move_all(recv, client, bytes.data(), size)) return;
      const seconds on_the_wire(8.0 * size / (1e6 * static_cast<double>(megabits_)));
      std::this_thread::sleep_until(reserve_link(on_the_wire) + delay_);
      sending_->add(on_the_wire);
      if (!move_all(send, client, bytes.data(), 1)) return;
    }
  }

  steady::time_point reserve_link(seconds length) {
    const std::lock_guard guard(link_);
    return free_at_ =
               std::max(free_at_, steady::now()) + std::chrono::round<steady::duration>(length);
  }

  seconds delay_;
  std::size_t megabits_;
  loopback_port port_;
  std::shared_ptr<shared_total> sending_ = make_shared_between_processes<shared_total>();
  per_worker<descriptor> connection_{[this] { return port_.connect(); }};
  // In the server.
  std::mutex link_;
  steady::time_point free_at_;
  std::optional<child_process> server_;
};

}  // namespace

std::unique_ptr<workload> network_workload(const workload_options& options) {
  return std::make_unique<network_bound>(options);
}

}  // namespace flyball::workloads
