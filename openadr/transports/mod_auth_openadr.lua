-- For Prosody: a VEN logs in by its certificate (SASL EXTERNAL, as its common name), and may
-- talk to the server and to the VTN, but not to another VEN. docs/openadr.md has the settings.

local new_sasl = require "util.sasl".new;
local nodeprep = require "util.encodings".stringprep.nodeprep;
local st = require "util.stanza";

local function common_name(session)
	local socket = session.secure and session.conn:socket();
	local certificate = socket and socket:getpeercertificate();
	if not (certificate and socket:getpeerverification()) then return nil; end
	for _, part in ipairs(certificate:subject()) do
		if part.oid == "2.5.4.3" then return nodeprep(part.value); end
	end
end

module:provides("auth", {
	user_exists = function() return true; end;
	get_sasl_handler = function(session)
		return new_sasl(module.host, {
			external = function(asked)
				local name = common_name(session);
				if name and (asked == "" or asked == name or asked == name .. "@" .. module.host) then
					return name, true;
				end
			end;
		});
	end;
});

local function isolate(event)
	local origin, stanza = event.origin, event.stanza;
	if origin.type ~= "c2s" or event.to_self or not stanza.attr.to then return; end
	if stanza.attr.to == origin.full_jid then return; end
	if stanza.attr.type ~= "error" then origin.send(st.error_reply(stanza, "auth", "forbidden")); end
	return true;
end

for _, kind in ipairs { "iq", "message", "presence" } do
	module:hook(kind .. "/bare", isolate, 100);
	module:hook(kind .. "/full", isolate, 100);
end
