-- A Wireshark dissector for mcmrpd's protocols, as docs/protocol.md and its companions specify them.
-- Copy it to ~/.local/lib/wireshark/plugins/, or run: tshark -X lua_script:mcmrpd.lua -r FILE
-- For another wire.protocol, use "Decode As".

local proto = Proto("mcmrp", "mcmrpd: CoSLSP, MCMRP, PAQoSIDMR, mQMA and QoS-BGMP")
local malformed = ProtoExpert.new("mcmrp.malformed", "Malformed message",
  expert.group.MALFORMED, expert.severity.ERROR)
proto.experts = { malformed }

local function words(text)
  local found, number = {}, 0
  for word in text:gmatch("%S+") do found[number], number = word, number + 1 end
  return found
end

-- Each kind of field is a function that adds itself to a tree, and gives the next offset.

local fields = {}

local function declare(kind, name, ...)
  fields[name] = fields[name] or ProtoField[kind]("mcmrp." .. name, name, ...)
  return fields[name]
end

local function fixed(kind, size)
  return function(name, names)
    local field = kind == "bool" and declare(kind, name) or declare(kind, name, base.DEC, names)
    return function(tvb, at, tree)
      tree:add(field, tvb(at, size))
      return at + size
    end
  end
end

local u8, u16, u32 = fixed("uint8", 1), fixed("uint16", 2), fixed("uint32", 4)
local u64, i64, bool = fixed("uint64", 8), fixed("int64", 8), fixed("bool", 1)

local function address(name)
  local field, ipv6_field = declare("ipv4", name), declare("ipv6", name .. "6")
  return function(tvb, at, tree)
    local family = tvb(at, 1):uint()
    if family == 0 then
      tree:add(tvb(at, 1), name .. ": *")
      return at + 1
    end
    if family == 2 then
      tree:add(ipv6_field, tvb(at + 1, 16))
      return at + 17
    end
    assert(family == 1)
    tree:add(field, tvb(at + 1, 4))
    return at + 5
  end
end

local function blob(name, kind)
  local field = declare(kind or "bytes", name)
  return function(tvb, at, tree)
    local size = tvb(at, 2):uint()
    if size > 0 then tree:add_packet_field(field, tvb(at + 2, size), ENC_UTF_8) end
    return at + 2 + size
  end
end

local function all(...)
  local parts = { ... }
  return function(tvb, at, tree)
    for _, part in ipairs(parts) do at = part(tvb, at, tree) end
    return at
  end
end

local function list(label, ...)
  local item = all(...)
  return function(tvb, at, tree)
    local count, start = tvb(at, 2):uint(), at
    local branch = tree:add(tvb(at, 2), label .. ": " .. count)
    at = at + 2
    for _ = 1, count do at = item(tvb, at, branch) end
    branch:set_len(at - start)
    return at
  end
end

-- An older router leaves it out.
local function appended(part)
  return function(tvb, at, tree)
    return at < tvb:len() and part(tvb, at, tree) or at
  end
end

local function sized(label, ...)
  local body = all(...)
  return function(tvb, at, tree)
    local size = tvb(at, 2):uint()
    body(tvb(at + 2, size):tvb(), 0, tree:add(tvb(at, 2 + size), label))
    return at + 2 + size
  end
end

local class, token, link, router = u8("class"), u64("token"), u32("link"), address("router")
local purpose = u8("purpose", words "as-marked for-rp prepare-copy commit-copy")
local cause = u8("cause", words [[unspecified unknown-branch policy source-uses-class
  class-carries-copies shared-link limit no-classes no-route no-feasible-branch border-policy
  no-answer]])
local fate = u8("fate", words [[no-answer chosen not-chosen taken-over bounds loop in-tree policy
  no-route failed-before other-class limit]])
local rank = u8("rank", words [[none shared-for-members shared-branch source-for-others
  source-branch copy protected-members]])
local key = all(class, address("source"), address("group"))
local channels = list("channels", address("source"), address("group"))
local metrics = all(u32("delay_us"), u32("loss_ppm"), u64("bandwidth_bps"))
local bounds = all(u64("max_delay_us"), u32("max_loss_ppm"), u64("min_bandwidth_bps"))
local more_metrics = appended(list("jitter_and_hops", u32("jitter_us"), u16("hops")))
local family_part = all(
  list("links", sized("link", link, u16("cost"), list("metrics", metrics),
    list("neighbors", router, link), list("steering", metrics), bool("labels"),
    appended(u8("families", words "none ipv4 ipv6 both")), more_metrics)),
  list("subnets", sized("subnet", address("address"), address("network"), u8("length"),
    u16("cost"), bool("passive"))),
  u32("rps_digest"),
  appended(list("routes", address("network"), u8("length"),
    u8("kind", words "none sources upstream pim pim-lan"), link, u16("metric"), u16("cost"))),
  appended(list("rp_set", address("groups"), u8("length"), address("address"), u8("priority"),
    u8("hash_mask"), u8("rp_origin", words "local announced bootstrap proxy"))),
  appended(list("boundaries", link, address("groups"), u8("length"))))
local addresses = list("addresses", address("address"))
local advertisement = sized("advertisement",
  address("origin"), u64("origin_epoch"), u32("classes_digest"), family_part,
  appended(all(family_part, addresses, list("link_locals", address("address")),
    list("unnumbered", address("address")))),
  appended(list("silent", router, u64("silent_epoch"))), appended(blob("router_name", "string")))
local asn, probe, search = u32("asn"), u32("probe"), u32("search")
local marked = all(u8("dscp"), address("source"), address("group"))
local as_path, replacing = list("as_path", asn), list("replacing", asn)
local trail = list("trail", asn, router, link, u8("dscp"), u64("seal"))
local quest = all(asn, router, search, address("address"), bounds, bool("last_resort"))

local label = u32("label")
local segment = all(token, u64("number"), u64("expected"), blob("data"))

local group, hold = address("group"), u16("hold_s")
local page = all(address("origin"), u64("origin_epoch"), u16("page"), u64("sequence"))
local hitch = u8("hitch", words "none no-route policy not-bidirectional off-tree limit")
local gate = all(asn, address("address"), u64("seal"))
local applicant = all(group, asn, router, search, address("address"))
local reach = all(metrics, u32("farthest"), u32("lossiest"), u32("thinnest"))
local function room(name) return all(i64(name), asn, router, u32("to_asn"), bool("is_capped")) end
local outlook = all(u64("received_bps"), u64("offered_bps"), room("feasible_bps"),
  room("spare_bps"), reach, reach,
  list("senders", address("source"), u64("rate_bps"), reach, room("spare_bps"), bool("comes")),
  list("askers", address("source"), reach, room("feasible_bps")))
local needs = appended(list("needs",
  list("parties", bool("sends"), address("source"), u64("rate_bps")), bounds))

local peers = list("peers", address("address"), asn, bool("speaks_pim"), u32("marking"))
local to_or_from_rp = all(address("destination"), u8("hops_left"), address("origin"), group, hold)

local IS_SEGMENT = { [2] = true, [80] = true, [81] = true }
local messages = {
  [1] = { "Hello", all(link, address("address"), u16("mtu"), u32("hold_ms"),
    list("heard", router, u64("heard_epoch"), link, token, u64("echo")), appended(addresses)) },
  [2] = { "Segment", segment },
  [3] = { "Probe", all(token, class, u64("number"), i64("sent_us")) },
  [4] = { "Probe-Report", all(token, i64("sent_us"),
    list("tallies", u64("highest"), u64("received"), i64("least_transit_us")),
    appended(list("jitters", u32("jitter_us")))) },
  [16] = { "Summary", all(list("versions", address("origin"), u64("sequence"), u32("digest")),
    bool("last")) },
  [17] = { "Update", all(u64("sequence"), u16("lifetime_s"), advertisement) },
  [18] = { "Synchronized", all() },
  [32] = { "Envelope", u64("recipient_epoch") },
  [33] = { "Join-Request", all(purpose, list("classes", class), channels,
    appended(bool("detour"))) },
  [34] = { "Join-Nack", all(purpose, cause, class, channels) },
  [35] = { "Register", all(key, u8("dscp"), u16("hold_s"), u64("number"), blob("packet")) },
  [36] = { "Register-Stop", key },
  [37] = { "Trace-Request", all(u32("trace"), key) },
  [38] = { "Trace-Reply", all(u32("trace"),
    u8("standing", words "none joining derived branch root"),
    address("upstream"), blob("iif", "string"),
    list("outputs", link, blob("oif", "string"), bool("forwards"), bool("has_members"),
      bool("has_domain"), list("routers", router)),
    u64("packets"), u64("wrong_iif"), list("sources", address("source"))) },
  [39] = { "Trace-Inputs", all(u32("trace"),
    list("inputs", link, u64("packets"), u64("lost_packets"), u64("lag_us"), bool("is_silent"))) },
  [40] = { "Drops-Request", all(u32("trace"), group) },
  [41] = { "Drops-Reply", all(u32("trace"),
    list("drops", key, blob("dropped_for", "string"), blob("dropped_on", "string")),
    list("refusals", key, cause), list("obstacles", blob("in_the_way", "string"))) },
  [48] = { "Join-Ack", all(purpose, class, bool("active"), bool("flowing"), u32("serial"),
    address("root"), list("route", link, router), channels) },
  [49] = { "Prune", all(class, u32("serial"), channels) },
  [50] = { "RPT-Prune", all(key, bool("pruned")) },
  [51] = { "Refresh", all(class, u16("hold_s"), channels) },
  [52] = { "Revoke", all(key, cause) },
  [53] = { "Status", all(key, bool("remarked"), bool("active")) },
  [54] = { "Claim", all(key, rank) },
  [64] = { "Bulletin", all(page,
    peers, list("postings", key, as_path, metrics, u64("generation"), u32("marking")),
    appended(peers), more_metrics) },
  [65] = { "Border-Open", all(asn, list("classes", class)) },
  [66] = { "Border-Join-Request", all(marked, quest, u8("tries"), bool("at_once"),
    list("tried", asn), trail, appended(address("peer")), more_metrics) },
  [67] = { "Join-Answer", all(marked, quest, probe, as_path, list("ahead", asn), address("peer"),
    metrics, replacing, trail, more_metrics) },
  [68] = { "Answer-Nack", all(probe, fate, asn, metrics, trail, more_metrics) },
  [69] = { "Answer-Ack", all(marked, probe, asn, address("address"), metrics, replacing,
    bool("builds"), trail, more_metrics) },
  [70] = { "Join-Report", all(search, list("outcomes", as_path, fate, asn, metrics), u8("total"),
    trail, more_metrics) },
  [71] = { "QoS-State", all(marked, u16("hold_s"), address("address"), as_path, metrics,
    bool("active"), bool("remarked"), bool("flowing"), cause, more_metrics) },
  [72] = { "Border-Refresh", all(marked, u16("hold_s"), address("address"), purpose,
    appended(list("askers", address("address"), addresses))) },
  [73] = { "Border-Prune", marked },
  [74] = { "Border-Revoke", all(marked, fate) },
  [75] = { "Border-Trace", all(marked, u32("trace"), trail) },
  [76] = { "Border-Trace-Reply", all(u32("trace"), asn, router, bool("has_branch"),
    bool("is_root"), bool("by_pim"), metrics, u64("packets"), trail, more_metrics) },
  [77] = { "Complaint", key },
  [78] = { "Asker-Report", all(key, hold, addresses) },
  [80] = { "To-Manager", segment },
  [81] = { "From-Manager", segment },
  [82] = { "Session-Unknown", token },
  [83] = { "Tree-State", all(label, class, address("root"), list("route", link, router), link,
    list("outputs", link), u32("stamp"), appended(u8("family", { [4] = "ipv4", [16] = "ipv6" }))) },
  [84] = { "Tree-Gone", label },
  [85] = { "Source-State", all(key, list("labels", label), bool("is_sending")) },
  [86] = { "Member-Report", all(key, bool("is_wanted"), bool("shares_link"),
    list("labels", label)) },
  [87] = { "Member-Order", all(key, label,
    u8("obstacle", words "none shared-link no-labels too-many-trees limit")) },
  [96] = { "Presence", all(page, group, bool("needs_tree"), bool("has_targets"), bool("is_anchor"),
    as_path, bool("is_counted"), outlook, list("plan", gate), u32("plan_number"), u32("plan_for"),
    bool("is_withdrawn"), more_metrics) },
  [97] = { "Tree-Request", all(applicant, address("source"), u8("search_ttl"), u8("choice"),
    u8("hops_left"), bool("is_relayed"), list("trail", gate), needs, more_metrics) },
  [98] = { "Tree-Search", all(applicant, u8("search_ttl"), needs, more_metrics) },
  [99] = { "Tree-Offer", all(applicant, asn, hitch, bool("is_default"), list("ahead", gate),
    list("way", gate), outlook, needs, more_metrics) },
  [100] = { "Tree-Join", all(group, hold, bool("is_new"), list("way", gate), outlook,
    more_metrics) },
  [101] = { "Tree-Update", all(group, hold, as_path, outlook, more_metrics) },
  [102] = { "Tree-Prune", group },
  [103] = { "Tree-Revoke", all(group, hitch) },
  [112] = { "Load-LSA", all(page,
    list("links", link, u64("capacity_bps"), list("other", u64("other_bps"))),
    list("protected", class), list("mtus", link, u16("mtu"))) },
  [113] = { "Stream-LSA", all(page, key, u64("rate_bps"), bool("is_declared"), bool("is_placed"),
    list("links", address("from"), link, address("to")), bool("needs_admission"),
    list("refused", address("member"), address("from"), link, address("to"), u64("lacking_bps")),
    u64("sent_bps"), list("protection", address("from"), link, address("to")), bool("remarked")) },
  [114] = { "Member-LSA", all(page, list("streams", key)) },
  [128] = { "Proxy-LSA", all(page,
    list("memberships", address("group"), list("blocked", address("source"))),
    list("senders", address("source"), address("group"))) },
  [129] = { "Bootstrap", blob("bootstrap") },
  [144] = { "RP-Join", to_or_from_rp },
  [145] = { "RP-Source", all(to_or_from_rp, address("source"), u8("dscp"), blob("packet")) },
}

local names = {}
for code, message in pairs(messages) do names[code] = message[1] end
local record_type, signature = declare("uint16", "type", base.DEC, names), declare("bytes", "mac")
local header = all(u8("version"), u8("flags"), u16("checksum"), address("sender"), u64("epoch"),
  u64("counter"))
local declared = {}
for _, field in pairs(fields) do declared[#declared + 1] = field end
proto.fields = declared

-- A record may span segments. So each stream keeps its unfinished record and its early segments,
-- and each frame the whole records that it completed, for when it is looked at again.
local streams, completed

function proto.init() streams, completed = {}, {} end

local function reassemble(code, piece)
  local id, number = code .. piece(0, 8):bytes():tohex(), piece(8, 8):uint64():tonumber()
  local stream = streams[id] or { expected = number, rest = "", early = {} }
  streams[id] = stream
  if piece:len() > 26 and number >= stream.expected then
    stream.early[number] = piece:raw(26, piece(24, 2):uint())
  end
  if number >= stream.expected + 32 then -- beyond the window: the capture missed one
    stream.expected, stream.rest = number, ""
  end
  local data, at = stream.rest, 0
  while stream.early[stream.expected] do
    data = data .. stream.early[stream.expected]
    stream.early[stream.expected], stream.expected = nil, stream.expected + 1
  end
  while at + 4 <= #data do
    local ending = at + 4 + data:byte(at + 3) * 256 + data:byte(at + 4)
    if ending > #data then break end
    at = ending
  end
  stream.rest = data:sub(at + 1)
  return data:sub(1, at)
end

local function add_records(tvb, at, ending, pinfo, tree, seen, is_stream)
  while at < ending do
    local code, size = tvb(at, 2):uint(), tvb(at + 2, 2):uint()
    local name, body = table.unpack(messages[code] or { "Unknown", all() })
    local branch = tree:add(tvb(at, 4 + size), name)
    branch:add(record_type, tvb(at, 2))
    seen[#seen + 1] = name
    if not pcall(body, tvb(at, 4 + size):tvb(), 4, branch) then
      branch:add_proto_expert_info(malformed)
    elseif IS_SEGMENT[code] and not is_stream then
      local place = pinfo.number .. "/" .. at
      completed[place] = completed[place] or reassemble(code, tvb(at + 4, size):tvb())
      if #completed[place] > 0 then
        local whole = ByteArray.new(completed[place], true):tvb("Stream")
        seen[#seen] = nil
        add_records(whole, 0, whole:len(), pinfo, branch, seen, true)
      end
    end
    at = at + 4 + size
  end
end

function proto.dissector(tvb, pinfo, root)
  local tree, seen = root:add(proto, tvb()), {}
  pinfo.cols.protocol = "MCMRP"
  local is_whole = pcall(function()
    local ending = tvb:len() - 32 * (tvb(1, 1):uint() % 2)
    add_records(tvb, header(tvb, 0, tree), ending, pinfo, tree, seen)
    if ending < tvb:len() then tree:add(signature, tvb(ending)) end
  end)
  if not is_whole then tree:add_proto_expert_info(malformed) end
  pinfo.cols.info = table.concat(seen, ", ")
end

DissectorTable.get("ip.proto"):add(253, proto)
