#include "group_link.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

namespace flyball::detail {
namespace {

// So that no script keeps the server long, or passes Lua's limit of 8,000 values on a call.
constexpr std::size_t entries_for_a_script = 1000;
constexpr std::size_t most_script_arguments = 7000;

// KEYS[1] is the stream, and ARGV[1] the group. A row has the id, the holder and the idle time.
constexpr std::string_view script_preamble = R"(
local function row_of(id)
  local rows = redis.pcall('XPENDING', KEYS[1], ARGV[1], id, id, 1)
  if rows.err and not rows.err:find('NOGROUP') then error(rows) end
  return rows[1]
end
)";

constexpr std::string_view acknowledge_script = R"(
local mine = {}
for i = 3, #ARGV do
  local row = row_of(ARGV[i])
  if row and row[2] == ARGV[2] then mine[#mine + 1] = ARGV[i] end
end
return #mine > 0 and redis.call('XACK', KEYS[1], ARGV[1], unpack(mine)) or 0
)";

// It returns an entry_standing for each. Redis 7 drops a trimmed entry that is claimed.
constexpr std::string_view transfer_script = R"(
local found = {}
for i = 2, #ARGV, 6 do
  local id, from, least, to, idle, deliveries = unpack(ARGV, i, i + 5)
  local row = row_of(id)
  local exists = #redis.call('XRANGE', KEYS[1], id, id) > 0
  local standing = 0
  if not row then standing = exists and 3 or 4
  elseif row[2] ~= from or row[3] < tonumber(least) then standing = 2
  elseif not exists then standing = 1
  else redis.call('XCLAIM', KEYS[1], ARGV[1], to, 0, id, 'IDLE', idle, 'RETRYCOUNT', deliveries,
                  'JUSTID') end
  found[#found + 1] = standing
end
return found
)";

constexpr std::string_view bury_script = R"(
local row = row_of(ARGV[2])
if not row or row[2] ~= ARGV[3] then return 0 end
redis.call('XADD', KEYS[2], '*', unpack(ARGV, 4))
return redis.call('XACK', KEYS[1], ARGV[1], ARGV[2])
)";

constexpr std::string_view forget_script = R"(
local all = redis.pcall('XINFO', 'CONSUMERS', KEYS[1], ARGV[1])
for _, one in ipairs(all) do
  if one[4] == 0 and one[6] > tonumber(ARGV[2]) then
    redis.pcall('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], one[2])
  end
end
)";

template <class T, class F>
void in_parts(std::span<const T> all, const F& take) {
  for (std::size_t first = 0; first < all.size(); first += entries_for_a_script)
    take(all.subspan(first, std::min(entries_for_a_script, all.size() - first)));
}

}  // namespace

redis::entry to_entry(redis_reply&& reply, std::uint64_t deliveries) {
  std::vector<redis_reply> parts = std::move(reply).items;
  redis::entry made{.id = std::move(parts.at(0).text), .fields = {}, .deliveries = deliveries};
  std::vector<redis_reply>& words = parts.at(1).items;
  for (std::size_t i = 0; i + 1 < words.size(); i += 2) {
    made.fields.emplace_back(std::move(words[i].text), std::move(words[i + 1].text));
  }
  return made;
}

group_link::group_link(redis_member& member)
    : member_(&member),
      server_(
          options().url,
          {.reconnect_for = options().reconnect_for,
           // It must be back before others take its silence for death.
           .longest_backoff =
               std::min<seconds>(std::chrono::seconds(2), options().reclaim_after / 3),
           .warn = options().on_warning,
           .create_group = {"XGROUP", "CREATE", options().stream, options().group, "0", "MKSTREAM"},
           .outage = &member.outage}) {}

template <class Send>
std::optional<redis_reply> group_link::run_script(std::string_view script,
                                                  const redis_command& arguments, const Send& send,
                                                  bool writes_letter) {
  if (!has_scripts_) return std::nullopt;
  redis_command command{"EVAL", std::string(script_preamble) + std::string(script),
                        writes_letter ? "2" : "1", options().stream};
  if (writes_letter) command.push_back(options().dead_letter_stream);
  command.push_back(options().group);
  command.insert(command.end(), arguments.begin(), arguments.end());
  try {
    return send(command);
  } catch (const redis_forbidden&) {
    has_scripts_ = false;
    return std::nullopt;
  }
}

void group_link::acknowledge(std::span<const std::string> ids, const std::stop_token& stop) {
  const auto send = [&](const redis_command& command) { return server_.send(command, stop); };
  in_parts(ids, [&](std::span<const std::string> part) {
    redis_command words{member_->name};
    words.insert(words.end(), part.begin(), part.end());
    if (run_script(acknowledge_script, words, send)) return;
    words.front() = options().group;
    words.insert(words.begin(), {"XACK", options().stream});
    send(words);
  });
}

std::vector<entry_standing> group_link::transfer(std::span<const entry_transfer> transfers,
                                                 const std::stop_token& stop) {
  const auto send = [&](const redis_command& command) { return server_.send(command, stop); };
  std::vector<entry_standing> found;
  in_parts(transfers, [&](std::span<const entry_transfer> part) {
    redis_command words;
    for (const entry_transfer& one : part) {
      words.insert(words.end(),
                   {one.id, one.from, whole_milliseconds(one.idle_at_least), one.to,
                    whole_milliseconds(one.idle_after), std::to_string(one.deliveries)});
    }
    if (const auto reply = run_script(transfer_script, words, send)) {
      for (const redis_reply& one : reply->items)
        found.push_back(static_cast<entry_standing>(one.number));
    } else {
      transfer_plainly(part, found, stop);
    }
  });
  return found;
}

void group_link::transfer_plainly(std::span<const entry_transfer> transfers,
                                  std::vector<entry_standing>& into, const std::stop_token& stop) {
  std::vector<redis_command> commands;
  for (const entry_transfer& one : transfers) {
    commands.push_back({"XCLAIM", options().stream, options().group, one.to,
                        whole_milliseconds(one.idle_at_least), one.id, "IDLE",
                        whole_milliseconds(one.idle_after), "RETRYCOUNT",
                        std::to_string(one.deliveries), "JUSTID"});
  }
  const std::vector<redis_reply> replies = server_.send_all(commands, stop);
  for (std::size_t i = 0; i < replies.size(); ++i) {
    const std::string& id = transfers[i].id;
    if (!replies[i].items.empty()) {
      into.push_back(entry_standing::transferred);
    } else if (server_.send({"XRANGE", options().stream, id, id}, stop).items.empty()) {
      into.push_back(entry_standing::vanished);
    } else {
      into.push_back(entry_standing::elsewhere);
    }
  }
}

void group_link::bury(const dead_letter& letter) {
  const auto send = [this](const redis_command& command) { return server_.send_once(command); };
  redis_reply found = send({"XRANGE", options().stream, letter.id, letter.id});
  redis::field_list fields;
  if (!found.items.empty()) fields = to_entry(std::move(found.items.front()), 0).fields;
  fields.insert(fields.end(), {{"flyball-id", letter.id},
                               {"flyball-group", options().group},
                               {"flyball-deliveries", std::to_string(letter.deliveries)},
                               {"flyball-error", letter.cause}});
  std::optional<redis_reply> written;
  if (letter.holder && 2 * fields.size() < most_script_arguments) {
    redis_command words{letter.id, *letter.holder};
    for (const auto& [name, value] : fields) words.insert(words.end(), {name, value});
    written = run_script(bury_script, words, send, true);
  }
  if (written && written->number == 0) return;
  if (!written) {
    send(xadd(options().dead_letter_stream, fields));
    if (letter.holder) send({"XACK", options().stream, options().group, letter.id});
  }
  ++member_->dead_letters;
  options().on_warning("flyball: entry " + letter.id + " went to " + options().dead_letter_stream +
                       ": " + letter.cause);
}

// It reads its own pending entries beyond the last possible one.
void group_link::show_life(const std::stop_token& stop) {
  server_.send({"XREADGROUP", "GROUP", options().group, member_->name, "STREAMS", options().stream,
                "18446744073709551615-0"},
               stop);
}

std::vector<std::string> group_link::living_consumers(const std::stop_token& stop) {
  std::vector<std::string> names;
  try {
    redis_reply all = server_.send({"XINFO", "CONSUMERS", options().stream, options().group}, stop);
    for (redis_reply& one : all.items) {
      if (std::chrono::milliseconds(one.items.at(5).number) < options().reclaim_after)
        names.push_back(std::move(one.items.at(1).text));
    }
  } catch (const redis_forbidden&) {
    names.clear();
  }
  return names;
}

// A live consumer that is removed loses nothing, and is added again by its next read.
void group_link::forget_silent_consumers(const std::stop_token& stop) {
  constexpr double long_silence = 10;
  run_script(forget_script, {whole_milliseconds(long_silence * options().reclaim_after)},
             [&](const redis_command& command) { return server_.send(command, stop); });
}

}  // namespace flyball::detail
