// The details of a router or a link, and what needs attention in the whole domain.

import { button, html, table } from "./dom.js";
import { judge, loadOf } from "./domain.js";
import { count, duration, percent, rate, share } from "./format.js";
import { summary } from "./map.js";

const MOST_LISTED = 30;

export function title(text, action) {
  return html("div", { class: "title" }, html("h2", {}, text), button(action, null, {}, "Close"));
}

const item = (place, ...children) => button("place", place, { class: "item" }, ...children);

export function placeDetails(domain, place, klass) {
  if (domain.byId.has(place)) return routerDetails(domain, domain.byId.get(place), klass);
  const edge = domain.edgesById.get(place);
  if (!edge) return [];
  return [
    title(domain.edgeName(edge), "place"),
    edge.directions.map((each) => directionDetails(domain, each)),
    html("p", {}, button("via", place, {}, "List the streams on this link")),
  ];
}

function routerDetails(domain, router, klass) {
  const states = {
    up: router.id === domain.own ? "this router" : "reachable",
    silent: "its daemon is silent, and its kernel still forwards",
    unreachable: "unreachable from this router",
  };
  const links = domain.directions.filter((each) => each.from === router.id);
  return [
    title(domain.name(router.id), "place"),
    html(
      "p",
      { class: router.state === "up" ? "faint" : "bad" },
      `${router.id}, ${states[router.state]}`,
    ),
    links.map((each) =>
      item(each.edge.id, html("b", {}, `→ ${domain.name(each.to)}`), ` ${summary(each, klass)}`),
    ),
    html("p", {}, button("via", router.id, {}, "List the streams through this router")),
  ];
}

function directionDetails(domain, direction) {
  const heading = html("h3", {}, domain.directionName(direction));
  if (!direction.isUp)
    return [heading, html("p", { class: "bad" }, "✕ Down, or out of this router's reach.")];
  const { figures, load } = direction;
  const links = figures.filter((row) => row.class === figures[0].class);
  const where = links.map(
    (row) => `cost ${row.cost}${row.interface ? ` on ${row.interface}` : ""}`,
  );
  const only = links.length === 1 ? load[0] : null;
  const rows = figures.map((row) => [
    row.class,
    only ? rate(loadOf(only, row.class)) : "-",
    percent(row.loss_ppm),
    duration(row.delay_us),
    duration(row.jitter_us),
  ]);
  const used = (row) =>
    `${rate(row.load_bps)} of ${rate(row.capacity_bps)} (${share(row.load_bps / row.capacity_bps)})`;
  return [
    heading,
    links.length > 1 && html("p", {}, `${links.length} parallel links. The map shows the worst.`),
    html(
      "p",
      {},
      load.map(used).join("; ") || "No capacity known",
      html("span", { class: "faint" }, `, ${where.join("; ")}`),
    ),
    table(["class", "load", "loss", "delay", "jitter"], rows),
    judge(direction, "").breaches.map((text) => html("p", { class: "bad" }, `▲ ${text}`)),
  ];
}

export function overview(domain, klass) {
  const working = domain.directions
    .filter((e) => e.isUp)
    .map((e) => ({ ...e, ...judge(e, klass), direction: e }));
  const describe = ({ direction }) =>
    item(
      direction.edge.id,
      html("b", {}, domain.directionName(direction)),
      ` ${summary(direction, klass)}`,
    );
  const failed = (place, text) => item(place, html("span", { class: "bad" }, `✕ ${text}`));
  const isTroubled = (each) => each.breaches.length || each.load >= 0.95;
  const troubles = [
    ...domain.routers
      .filter((e) => e.state !== "up")
      .map((e) => failed(e.id, `${domain.name(e.id)} is ${e.state}`)),
    ...domain.edges
      .filter((e) => !e.isUp)
      .map((e) => failed(e.id, `${domain.edgeName(e)} is down`)),
    ...working.filter(isTroubled).map(describe),
  ];
  const fullest = working
    .filter((e) => e.load >= 0.005 && !isTroubled(e))
    .sort((a, b) => b.load - a.load);
  return [
    html("h2", {}, "Needs attention"),
    troubles.length
      ? troubles.slice(0, MOST_LISTED)
      : html("p", { class: "good" }, "✓ No link is down, full or out of bounds."),
    troubles.length > MOST_LISTED &&
      html("p", { class: "note" }, `and ${count(troubles.length - MOST_LISTED)} more`),
    fullest.length > 0 && [html("h3", {}, "Busiest links"), fullest.slice(0, 6).map(describe)],
    html("h3", {}, "Using this page"),
    html(
      "p",
      { class: "note" },
      "Pick a stream to see its trees, or a link or a router to see its figures. Drag to move the map, and scroll to zoom.",
    ),
    html(
      "p",
      { class: "note" },
      "Keys: / searches, ↑ ↓ go through the streams, Enter picks, Esc closes. On the map, arrows move, + and − zoom, 0 fits.",
    ),
  ];
}
