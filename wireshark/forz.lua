-- A Wireshark dissector for the Forz protocol, versions 1 and 2, which docs/protocol.md specifies.
--
--     tshark -X lua_script:wireshark/forz.lua -o forz.key_file:key -r control.pcap -Y forz
--
-- With no key, only the header of an encrypted message is shown. It checks no tag.
-- It is written for Lua 5.2 and later, so it has no bit operators.

local forz = Proto("forz", "Forz")

local TYPES = {
    [0x01] = "HELLO", [0x02] = "BYE", [0x03] = "NEIGHBOR", [0x04] = "NEWS", [0x05] = "CHECK",
    [0x06] = "CHECKED", [0x10] = "LOG", [0x11] = "ACK", [0x12] = "REPORT", [0x13] = "GET_REPORT",
    [0x14] = "FETCH", [0x15] = "BLOCKS", [0x16] = "QUERY", [0x17] = "ANSWER", [0x18] = "PROBE",
    [0x19] = "SHARE", [0x20] = "DATA", [0x21] = "REDIRECT", [0x30] = "SOLICIT", [0x31] = "ANNOUNCE",
    [0x32] = "ORDER", [0x40] = "DATA_TEST", [0x50] = "FABRIC_TEST",
}
local ENTRIES = { "CHANGES", "BEGIN", "END", "EXTENSIONS", "TREATMENT", "SPOT_CHECK" }
local GROUPS = { [0xfffd] = "all FEs", [0xfffe] = "all CEs", [0xffff] = "all" }
local HEADER, TAG, OFFLOAD, MAX_MESSAGE = 28, 16, 10, 16 * 1024 * 1024
local MAX_NESTING, MAX_SHOWN_ITEMS, MAX_SHOWN_NETLINK = 16, 2000, 200

local f = {
    version = ProtoField.uint8("forz.version", "Version"),
    type = ProtoField.uint8("forz.type", "Type", base.HEX, TYPES),
    ne = ProtoField.uint16("forz.ne", "NE"),
    source = ProtoField.uint16("forz.source", "Source"),
    destination = ProtoField.uint16("forz.destination", "Destination"),
    key_id = ProtoField.uint32("forz.key_id", "Key id", base.HEX),
    run = ProtoField.uint64("forz.run", "Run", base.HEX),
    counter = ProtoField.uint64("forz.counter", "Counter"),
    tag = ProtoField.bytes("forz.tag", "Tag"),
    encrypted = ProtoField.bytes("forz.encrypted", "Encrypted with a key that was not given"),
    body = ProtoField.bytes("forz.body", "Body"),
    item = ProtoField.string("forz.item", "Item"),
    epoch = ProtoField.uint64("forz.log.epoch", "Epoch", base.HEX),
    sequence = ProtoField.uint64("forz.log.sequence", "Sequence"),
    kind = ProtoField.uint8("forz.log.kind", "Kind", base.DEC, ENTRIES),
    effects = ProtoField.uint8("forz.log.effects", "Effects", base.HEX),
    routes = ProtoField.uint32("forz.log.routes", "Routes"),
    filter = ProtoField.uint32("forz.filter", "Filter"),
    port = ProtoField.uint32("forz.port", "Port index"),
    part = ProtoField.string("forz.part", "Part of a message"),
}
forz.fields = f
local malformed = ProtoExpert.new("forz.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
forz.experts = { malformed }
forz.prefs.key_file = Pref.string("Key file", "", "The router's key file, with which messages are decrypted")

local function as_tvb(bytes, name)
    return ByteArray.new(bytes, true):tvb(name)
end

-- Maps

local SIZED = { -- a first byte: the kind of value, and the bytes of its number
    [0xc4] = { "bytes", 1 }, [0xc5] = { "bytes", 2 }, [0xc6] = { "bytes", 4 },
    [0xca] = { "float", 4 }, [0xcb] = { "float", 8 },
    [0xcc] = { "uint64", 1 }, [0xcd] = { "uint64", 2 }, [0xce] = { "uint64", 4 }, [0xcf] = { "uint64", 8 },
    [0xd0] = { "int64", 1 }, [0xd1] = { "int64", 2 }, [0xd2] = { "int64", 4 }, [0xd3] = { "int64", 8 },
    [0xd9] = { "text", 1 }, [0xda] = { "text", 2 }, [0xdb] = { "text", 4 },
    [0xdc] = { "list", 2 }, [0xdd] = { "list", 4 }, [0xde] = { "map", 2 }, [0xdf] = { "map", 4 },
}
local CONSTANTS = { [0xc0] = "nil", [0xc2] = "false", [0xc3] = "true" }

-- Reads the start of a msgpack value. Returns where it ends, and either its text or a container's size and kind.
local function token(tvb, at)
    local first, kind, size = tvb(at, 1):uint()
    at = at + 1
    if first < 0x80 or first >= 0xe0 then
        return at, tostring(first < 0x80 and first or first - 256)
    elseif CONSTANTS[first] then
        return at, CONSTANTS[first]
    elseif first < 0xc0 then
        kind = first < 0x90 and "map" or first < 0xa0 and "list" or "text"
        size = first % (kind == "text" and 32 or 16)
    else
        local number = tvb(at, SIZED[first][2])
        kind, at = SIZED[first][1], at + number:len()
        if kind == "float" or kind == "uint64" or kind == "int64" then
            return at, tostring(number[kind](number))
        end
        size = number:uint()
    end
    if kind == "map" or kind == "list" then
        return at, size, kind
    elseif size == 0 then
        return at, ""
    end
    local range = tvb(at, size)
    return at + size, kind == "text" and range:string(ENC_UTF_8) or range:bytes():tohex(true):sub(1, 64)
end

-- Each value is one `forz.item`, such as "profile.name=ce1".
local function map(range, tree)
    local tvb, shown = range:tvb(), 0
    local function value(start, path, depth)
        assert(depth <= MAX_NESTING, "it is nested too deeply")
        local at, found, kind = token(tvb, start)
        shown = shown + 1
        if not kind then
            tree:add(f.item, tvb(start, at - start), path .. "=" .. found):set_text(path .. ": " .. found)
            return at
        end
        for position = 0, found - 1 do
            if shown > MAX_SHOWN_ITEMS then break end
            local key = position
            if kind == "map" then at, key = token(tvb, at) end
            at = value(at, (depth > 0 and path .. "." or "") .. key, depth + 1)
        end
        return at
    end
    value(0, "", 0)
    if shown > MAX_SHOWN_ITEMS then tree:add(range, "Further items are not shown") end
end

-- Other payloads

-- Wireshark's own dissector wants the header of a capture on an nlmon device, here for NETLINK_ROUTE.
local NLMON = "\0\0\3\56" .. string.rep("\0", 12)

local function netlink(range, tree, pinfo)
    local at = 0
    for _ = 1, MAX_SHOWN_NETLINK do
        if at >= range:len() then break end
        at = at + math.ceil(math.max(range(at, 4):le_uint(), 16) / 4) * 4
    end
    at = math.min(at, range:len())
    Dissector.get("netlink"):call(as_tvb(NLMON .. range(0, at):bytes():raw(), "Netlink"), pinfo, tree)
    if at < range:len() then tree:add(range(at), "Further Netlink messages are not shown") end
end

local function packed(inner)
    return function(range, tree, pinfo)
        if range:len() == 1 then return end
        local body = range(1)
        if range(0, 1):uint() == 0 then return inner(body, tree, pinfo) end
        local done, expanded = pcall(function() return body:uncompress_zstd("Expanded") end)
        if done and expanded then return inner(expanded, tree, pinfo) end
        tree:add(f.body, body):set_text("Compressed with zstd, which Wireshark 4.4 and later expand")
    end
end

local function opaque(range, tree)
    tree:add(f.body, range)
end

local function log(range, tree, pinfo)
    local kind = ENTRIES[range(16, 1):uint()]
    tree:add(f.epoch, range(0, 8))
    tree:add(f.sequence, range(8, 8))
    tree:add(f.kind, range(16, 1))
    tree:add(f.effects, range(17, 1))
    tree:add(f.routes, range(18, 4))
    packed((kind == "CHANGES" or kind == "EXTENSIONS") and netlink or kind and map or opaque)(range(22), tree, pinfo)
    return " " .. (kind or "entry") .. " " .. tostring(range(8, 8):uint64())
end

local function frames(range, tree, pinfo)
    local at = 0
    while at < range:len() do
        local size = range(at + 4, 2):uint()
        local frame = range(at + 6 + OFFLOAD, size - OFFLOAD)
        Dissector.get("eth_withoutfcs"):call(frame:tvb(), pinfo, tree:add(f.port, range(at, 4)))
        at = at + 6 + size
    end
end

local function redirected(range, tree, pinfo)
    tree:add(f.filter, range(0, 4))
    frames(range(4), tree, pinfo)
end

local PAYLOADS = { NEIGHBOR = netlink, LOG = log, DATA = frames, REDIRECT = redirected }
for name in ("HELLO BYE NEWS CHECK ACK FETCH QUERY PROBE"):gmatch("%S+") do PAYLOADS[name] = map end
for name in ("REPORT BLOCKS ANSWER SHARE SOLICIT ANNOUNCE ORDER"):gmatch("%S+") do PAYLOADS[name] = packed(map) end

-- Decryption. Wireshark 4.0 gives Lua no ciphers, so here are SHA-256 (FIPS 180-4) and ChaCha20 (RFC 8439).

local bxor, band, bnot, rol, ror, rshift, tobit = bit.bxor, bit.band, bit.bnot, bit.rol, bit.ror, bit.rshift, bit.tobit

local SHA_START, SHA_ROUNDS = {}, {} -- the fractions of the square and the cube roots of the first primes
for number = 2, 311 do
    local is_prime = true
    for divisor = 2, number - 1 do is_prime = is_prime and number % divisor > 0 end
    if is_prime then
        if #SHA_START < 8 then SHA_START[#SHA_START + 1] = tobit(math.floor(number ^ (1 / 2) % 1 * 2 ^ 32)) end
        SHA_ROUNDS[#SHA_ROUNDS + 1] = tobit(math.floor(number ^ (1 / 3) % 1 * 2 ^ 32))
    end
end

local function words_of(format, bytes, at)
    local words = { Struct.unpack(format, bytes, at) }
    words[#words] = nil -- where it stopped
    for n, word in ipairs(words) do words[n] = tobit(math.floor(word)) end
    return words
end

local BIG_WORDS, LITTLE_WORDS = ">" .. string.rep("i4", 16), "<" .. string.rep("i4", 16)

local function sha256(text)
    text = text .. "\128" .. string.rep("\0", (55 - #text) % 64 + 4) .. Struct.pack(">I4", 8 * #text)
    local sum = { table.unpack(SHA_START) }
    for at = 1, #text, 64 do
        local w, a, b, c, d, e, k, g, h = words_of(BIG_WORDS, text, at), table.unpack(sum)
        for n = 17, 64 do
            local x, y = w[n - 15], w[n - 2]
            w[n] = tobit(w[n - 16] + w[n - 7]
                + bxor(ror(x, 7), ror(x, 18), rshift(x, 3)) + bxor(ror(y, 17), ror(y, 19), rshift(y, 10)))
        end
        for n = 1, 64 do
            local first = h + bxor(ror(e, 6), ror(e, 11), ror(e, 25)) + bxor(band(e, k), band(bnot(e), g))
                + SHA_ROUNDS[n] + w[n]
            local second = bxor(ror(a, 2), ror(a, 13), ror(a, 22)) + bxor(band(a, b), band(a, c), band(b, c))
            a, b, c, d, e, k, g, h = tobit(first + second), a, b, c, tobit(d + first), e, k, g
        end
        for n, word in ipairs({ a, b, c, d, e, k, g, h }) do sum[n] = tobit(sum[n] + word) end
    end
    return Struct.pack(">i4i4i4i4i4i4i4i4", table.unpack(sum))
end

local function hmac(key, text)
    local function padded(with)
        return (key .. string.rep("\0", 64 - #key)):gsub(".", function(c) return string.char(bxor(c:byte(), with)) end)
    end
    return sha256(padded(0x5c) .. sha256(padded(0x36) .. text))
end

local QUARTERS = { -- the columns, and then the diagonals
    { 1, 5, 9, 13 }, { 2, 6, 10, 14 }, { 3, 7, 11, 15 }, { 4, 8, 12, 16 },
    { 1, 6, 11, 16 }, { 2, 7, 12, 13 }, { 3, 8, 9, 14 }, { 4, 5, 10, 15 },
}

local function chacha20(key, nonce, text)
    local start = words_of(LITTLE_WORDS, "expand 32-byte k" .. key .. "\0\0\0\0" .. nonce, 1)
    local padded, blocks = text .. string.rep("\0", 63), {}
    for at = 1, #text, 64 do
        start[13] = #blocks + 1
        local x = { table.unpack(start) }
        for round = 0, 79 do
            local q = QUARTERS[round % 8 + 1]
            local a, b, c, d = x[q[1]], x[q[2]], x[q[3]], x[q[4]]
            a = tobit(a + b); d = rol(bxor(d, a), 16); c = tobit(c + d); b = rol(bxor(b, c), 12)
            a = tobit(a + b); d = rol(bxor(d, a), 8); c = tobit(c + d); b = rol(bxor(b, c), 7)
            x[q[1]], x[q[2]], x[q[3]], x[q[4]] = a, b, c, d
        end
        for n, word in ipairs(words_of(LITTLE_WORDS, padded, at)) do x[n] = bxor(word, tobit(x[n] + start[n])) end
        blocks[#blocks + 1] = Struct.pack(LITTLE_WORDS, table.unpack(x))
    end
    return table.concat(blocks):sub(1, #text)
end

local keys, keys_from, run_keys = {}, "", {}

local function key_with(id)
    if keys_from ~= forz.prefs.key_file then
        keys, keys_from = {}, forz.prefs.key_file
        local file = keys_from ~= "" and io.open(keys_from)
        if keys_from ~= "" and not file then report_failure("Forz: cannot read the key file " .. keys_from) end
        for line in (file and file:read("*a") or ""):gmatch("[^\r\n]+") do
            local digits = line:gsub("#.*", ""):gsub("%X", "")
            local key = #digits == 64 and Struct.fromhex(digits)
            if key then keys[hmac(key, "forz key id"):sub(1, 4)] = key end
        end
        if file then file:close() end
    end
    return keys[id]
end

-- The payload of an encrypted message, if its key is known.
local function decrypted(whole)
    local id, run = whole:sub(9, 12), whole:sub(3, 6) .. whole:sub(13, 20)
    local key = key_with(id)
    if not key then return nil end
    run_keys[id .. run] = run_keys[id .. run] or hmac(key, "forz message" .. run .. "\1")
    local nonce = "\0\0\0\0" .. whole:sub(21, HEADER)
    return as_tvb(chacha20(run_keys[id .. run], nonce, whole:sub(HEADER + 1, -TAG - 1)), "Decrypted")()
end

-- Messages

local function summarise(pinfo, text)
    local before = pinfo.private.forz
    pinfo.private.forz = before and before .. ", " .. text or text
    pinfo.cols.protocol = "Forz"
    pinfo.cols.info = pinfo.private.forz
end

local function message(range, pinfo, root)
    local tree, size = root:add(forz, range), range:len()
    local version = size >= HEADER + TAG and range(0, 1):uint()
    if version ~= 1 and version ~= 2 then
        tree:add_proto_expert_info(malformed, "It is not a whole message of version 1 or 2")
        return summarise(pinfo, "Malformed")
    end
    local at = 0
    for _, each in ipairs({
        { f.version, 1 }, { f.type, 1 }, { f.ne, 2 }, { f.source, 2 }, { f.destination, 2 },
        { f.key_id, 4 }, { f.run, 8 }, { f.counter, 8 },
    }) do
        tree:add(each[1], range(at, each[2]))
        at = at + each[2]
    end
    local name, to = TYPES[range(1, 1):uint()] or "Unknown", range(6, 2):uint()
    local text = range(4, 2):uint() .. " > " .. (GROUPS[to] or to) .. " " .. name
    local body = size > HEADER + TAG and range(HEADER, size - HEADER - TAG)
    local readable = body and (version == 1 and body or decrypted(range:bytes():raw()))
    if body and not readable then
        tree:add(f.encrypted, body)
    elseif body then
        local done, said = pcall(PAYLOADS[name] or opaque, readable, tree, pinfo)
        if done then
            text = text .. (said or "")
        else
            tree:add_proto_expert_info(malformed, "Its payload is cut short or damaged")
        end
    end
    tree:add(f.tag, range(size - TAG))
    tree:append_text(", " .. text)
    summarise(pinfo, text)
end

-- Streams. `measure` gives the bytes before a unit's message and the message's size, or nil if it needs more.

local function stream(measure)
    return function(tvb, pinfo, tree)
        local at = 0
        while at < tvb:len() do
            local left = tvb:len() - at
            local skip, size = measure(tvb(at))
            if skip and skip + size > MAX_MESSAGE + 9 then return end -- the capture began inside a message
            if not skip or skip + size > left then
                pinfo.desegment_offset = at
                pinfo.desegment_len = skip and skip + size - left or DESEGMENT_ONE_MORE_SEGMENT
                return
            end
            if size > 0 then message(tvb(at + skip, size), pinfo, tree) end
            at = at + skip + size
        end
    end
end

local function after_its_length(range)
    if range:len() >= 4 then return 4, range(0, 4):uint() end
end

local function zmtp(range)
    local flags = range(0, 1):uint()
    if flags == 0xff then return 64, 0 end -- the greeting
    local long, command = flags % 4 >= 2, flags % 8 >= 4
    local header = long and 9 or 2
    if range:len() < header then return nil end
    local size = math.floor(range(1, header - 1):uint64():tonumber()) -- an integer, from Lua 5.3 on
    if command then return header + size, 0 end
    return header, size
end

-- Multicast. `take` sees each datagram once, in order, and returns the messages that it completes.

local pending, completed
function forz.init()
    pending, completed = {}, {}
end

local function gathered(take)
    return function(tvb, pinfo, tree)
        if not pinfo.visited then
            local done, whole = pcall(take, tvb:raw(), tostring(pinfo.src))
            completed[pinfo.number] = done and whole or {}
        end
        local whole = completed[pinfo.number] or {}
        for _, bytes in ipairs(whole) do message(as_tvb(bytes, "Forz message")(), pinfo, tree) end
        if #whole == 0 then
            tree:add(forz, tvb()):add(f.part, tvb(), "or the transport's own")
            summarise(pinfo, "No whole message")
        end
    end
end

local function state_of(key, fresh)
    pending[key] = pending[key] or fresh
    return pending[key]
end

local function fragments(data, sender)
    local number, position, count = Struct.unpack(">I4I2I2", data)
    -- With offload, a capture has many fragments in one datagram. The second header shows their size.
    local second = data:find(Struct.pack(">I4I2I2", number, position + 1, count), 9, true)
    local size, key = second and second - 1 or #data, sender .. " " .. number
    local parts = state_of(key, { count = 0 })
    for start = 1, #data, size do
        position = position + 1
        if not parts[position] then parts.count = parts.count + 1 end
        parts[position] = data:sub(start + 8, start + size - 1)
    end
    if parts.count < count then return {} end
    pending[key] = nil
    return { table.concat(parts, "", 1, count) }
end

-- A segment of a NORM stream has the rest of an earlier message, and then messages that start in it.
local function norm(data, sender)
    local first, words, _, _, instance = Struct.unpack(">BBI2I4I2", data)
    if first ~= 0x12 then return {} end -- only NORM_DATA
    local sources, symbol = Struct.unpack(">I2I2", data, 21)
    if symbol >= sources then return {} end -- parity
    local size, start, offset = Struct.unpack(">I2I2I4", data, words * 4 + 1)
    local segment = data:sub(words * 4 + 9, words * 4 + 8 + size)
    local state, whole = state_of(sender .. " NORM " .. instance, { seen = {}, rests = {}, begun = {} }), {}
    if size == 0 or state.seen[offset] then return {} end
    state.seen[offset] = true

    local function split(bytes, continued_at)
        while #bytes >= 4 and #bytes >= 4 + Struct.unpack(">I4", bytes) do
            local length = Struct.unpack(">I4", bytes)
            whole[#whole + 1], bytes = bytes:sub(5, 4 + length), bytes:sub(5 + length)
        end
        if #bytes > 0 then state.begun[continued_at % 2 ^ 32] = bytes end
    end
    local function join(at)
        while state.begun[at] and state.rests[at] do
            local begun, rest = state.begun[at], state.rests[at]
            state.begun[at], state.rests[at] = nil, nil
            at = (at + #rest) % 2 ^ 32
            split(begun .. rest, at)
        end
    end

    if start ~= 1 then state.rests[offset] = segment:sub(1, start > 0 and start - 1 or size) end
    join(offset)
    if start > 0 then split(segment:sub(start), offset + size) end
    join((offset + size) % 2 ^ 32)
    return whole
end

-- Each carrier has a name of its own, so that "Decode As" can put it on another port.

local function carrier(name, title, dissect, table_name, ports)
    local proto = name and Proto(name, title) or forz
    proto.dissector = function(tvb, pinfo, tree)
        dissect(tvb, pinfo, tree)
        return tvb:len()
    end
    for _, port in ipairs(ports) do DissectorTable.get(table_name):add(port, proto) end
end

carrier(nil, nil, function(tvb, pinfo, tree) message(tvb(), pinfo, tree) end,
    "udp.port", { 7200, 7201, 7202, 7204, 7205, 7210, 7211, 7212 })
carrier("forz_tcp", "Forz over TCP", stream(after_its_length), "tcp.port", { 7203, 7209 })
carrier("forz_zmq", "Forz over ZeroMQ", stream(zmtp), "tcp.port", { 7206 })
carrier("forz_udp", "Forz over UDP multicast", gathered(fragments), "udp.port", { 7207 })
carrier("forz_norm", "Forz over NORM", gathered(norm), "udp.port", { 7208 })

local udp = DissectorTable.get("udp.port")
udp:add(7206, udp:get_dissector(4789)) -- a lane to a CE is VXLAN
