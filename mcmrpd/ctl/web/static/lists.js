// The list of streams, and that of recent events.

import { button, html } from "./dom.js";
import { clock, rate } from "./format.js";

const MOST_EVENTS = 200;

// "239.1.1.1", or "10.0.0.1 232.1.1.1" in either order. The server checks the addresses.
export function typedSubject(text) {
  const words = text.split(/[\s,()*]+/).filter(Boolean);
  const isGroup = (word) =>
    /^(2(2[4-9]|3\d)(\.\d{1,3}){3}|ff[\da-f]{2}:[\da-f:]*:[\da-f]+)$/i.test(word);
  const [group, source = ""] = [words.find(isGroup), words.find((word) => !isGroup(word))];
  const isAddress = /^(\d+(\.\d+){3}|[\da-f]*:[\da-f:]+|)$/i.test(source);
  return group && isAddress && words.length <= 2 ? { group, source } : null;
}

export function streamRows(domain, answer, chosen) {
  if (answer.age_s === null)
    return html("p", { class: "note" }, answer.error ?? "Reading the streams…");
  if (!answer.streams.length) {
    return html(
      "p",
      { class: "note" },
      answer.known ? "No known stream matches." : "This router knows of no stream.",
    );
  }
  return answer.streams.map((stream) => {
    const subject = { group: stream.group, source: stream.source };
    const isChosen = Object.keys(subject).every((key) => subject[key] === chosen?.[key]);
    const root = stream.root ? ` at ${domain.name(stream.root)}` : "";
    return button(
      "stream",
      subject,
      {
        class: "row",
        "aria-current": isChosen,
        tabindex: isChosen || stream === answer.streams[0] ? 0 : -1,
      },
      html("b", {}, stream.group),
      html("span", {}, stream.rate_bps ? rate(stream.rate_bps) : ""),
      html(
        "span",
        { class: "note" },
        `${stream.is_idle ? "idle" : stream.classes.join(" and ")}, ${stream.source === "*" ? "shared tree" : stream.source}${root}`,
        stream.flags.map(({ name, is_bad }) =>
          html("span", { class: is_bad ? "flag bad" : "flag" }, name),
        ),
      ),
    );
  });
}

// The daemon's own events and the changes that the server saw in the domain, newest first.
export function eventRows(domain) {
  const events = [...domain.events, ...domain.changes].sort((a, b) => a.time_s - b.time_s);
  if (!events.length) return html("p", { class: "note" }, "None yet.");
  return events
    .slice(-MOST_EVENTS)
    .reverse()
    .map(({ time_s, level, topic, text }) => {
      const isBad = level === "warning" || level === "error";
      return html(
        "p",
        {},
        html("time", {}, clock(time_s)),
        html("b", { class: isBad ? "bad" : "" }, `${isBad ? "! " : ""}${topic} `),
        domain.named(text.startsWith(`${topic}: `) ? text.slice(topic.length + 2) : text),
      );
    });
}
