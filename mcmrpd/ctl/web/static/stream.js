// The chosen stream: its trees and branches for the map, and its details.

import { html, table } from "./dom.js";
import { count, counted, duration, rate } from "./format.js";
import { sample } from "./legend.js";
import { title } from "./places.js";

const TREE_STYLES = 3;
const MOST_TREES = 12;

// Every class has a tree. Those that carry nothing are left out, unless their class is chosen.
function treesOf(answer, klass) {
  const all = answer?.trees?.rows ?? [];
  const carries = ({ stops, rate_bps }) => rate_bps || stops.some((stop) => stop.packets);
  const [busy, idle] = [all.filter(carries), all.filter((tree) => !carries(tree))];
  busy.sort((a, b) => (a.source === "*") - (b.source === "*"));
  return klass || !busy.length ? [...busy, ...idle] : busy;
}

// The member whose two branches are shown: the one that was picked, or this router, or the first.
function memberOf(tree, domain, picked) {
  return [picked, domain.own, ...Object.keys(tree.branches)].find((id) => id in tree.branches);
}

const linksOf = (tree, member) =>
  (tree.branches[member] ?? []).map(({ links }) => links.map((number) => tree.protection[number]));

export function overlay(domain, answer, { klass, member: picked }) {
  const [lines, roles, lanes] = [[], new Map(), new Map()];
  const add = (from, to, style) => {
    const lane = lanes.get(`${from} ${to}`) ?? 1;
    lanes.set(`${from} ${to}`, lane + 1);
    lines.push({ from, to, style, lane });
  };
  treesOf(answer, klass)
    .slice(0, MOST_TREES)
    .forEach((tree, number) => {
      for (const { router, upstream, members, state } of tree.stops) {
        if (upstream) add(upstream, router, `tree${number % TREE_STYLES}`);
        if (state !== "root" && state !== "branch") roles.set(router, state);
        else if (!upstream) roles.set(router, "root");
        else if (members.length && !roles.has(router)) roles.set(router, "members");
      }
      const pair = linksOf(tree, memberOf(tree, domain, picked));
      pair.forEach((links, index) => links.forEach((e) => add(e.from, e.to, `branch${index + 1}`)));
      for (const link of tree.protection) {
        if (!pair.flat().includes(link)) add(link.from, link.to, "spare");
      }
    });
  return { lines, roles, lanes };
}

export function streamDetails(domain, answer, { stream: subject, klass, member: picked }) {
  const heading = title(
    `(${subject.source || "*"}, ${subject.group})${klass ? `, ${klass}` : ""}`,
    "stream",
  );
  if (answer?.error) return [heading, html("p", { class: "bad" }, answer.error)];
  const trees = treesOf(answer, klass);
  const idle = (answer?.trees.rows?.length ?? 0) - trees.length;
  return [
    heading,
    progress(answer?.trees, "Asking the routers for the trees…"),
    answer?.trees.rows?.length === 0 &&
      html(
        "p",
        {},
        subject.source
          ? "No router has a tree for it."
          : "No tree was found. For a source-specific group, type its source after it.",
      ),
    trees.slice(0, MOST_TREES).map((tree, number) => treeDetails(domain, tree, number, picked)),
    trees.length > MOST_TREES &&
      html(
        "p",
        { class: "note" },
        `and ${counted(trees.length - MOST_TREES, "more tree")}; pick one source to see its own`,
      ),
    html("h3", {}, `What explain says on ${domain.name(domain.own) ?? "this router"}`),
    progress(answer?.explain, "Watching the counters…"),
    html(
      "div",
      { id: "explain" },
      (answer?.explain.rows ?? []).map((row) => explanation(domain, row)),
    ),
    trees.slice(0, MOST_TREES).map((tree) => stopsOf(domain, tree)),
    idle > 0 &&
      html(
        "p",
        { class: "note" },
        `Not shown: ${counted(idle, "tree")} without packets. Choose a class to see all of its trees.`,
      ),
  ];
}

function progress(part, waiting) {
  if (part?.error) return html("p", { class: "bad" }, part.error);
  if (!part?.rows) return html("p", { class: "note" }, waiting);
  return html(
    "p",
    { class: "note" },
    part.age_s > 8 && `As of ${Math.round(part.age_s)} s ago; asking again…`,
  );
}

const treeName = (tree) =>
  `${tree.class}, ${tree.source === "*" ? "shared tree" : `from ${tree.source}`}`;

function treeDetails(domain, tree, number, picked) {
  const rates = [
    tree.rate_bps && rate(tree.rate_bps),
    tree.rate_pps !== null && `${count(tree.rate_pps)} packets/s`,
  ];
  const members = tree.stops.filter((stop) => stop.members.length).length;
  return html(
    "div",
    {},
    html("h3", {}, sample(`tree${number % TREE_STYLES}`), treeName(tree)),
    html(
      "p",
      {},
      html("b", { class: "rate" }, rates.filter(Boolean).join(", ") || "No rate yet"),
      `. Root ${domain.name(tree.stops[0].router)}, ${counted(tree.stops.length, "router")}, ${count(members)} with members.`,
    ),
    branchDetails(domain, tree, memberOf(tree, domain, picked)),
  );
}

function branchDetails(domain, tree, member) {
  if (!member) return null;
  const others = Object.keys(tree.branches);
  const option = (id) =>
    html("option", { value: id, ...(id === member && { selected: "" }) }, domain.name(id));
  const choice = html("select", { class: "member", "aria-label": "Member" }, others.map(option));
  const describe = (links, index) => {
    const last = links.at(-1);
    const path = [links[0].from, ...links.map((link) => link.to)].map((id) => domain.name(id));
    const figures =
      last.packets === null
        ? "no figures yet"
        : `${count(last.packets)} packets, ${count(last.lost)} lost, lag ${duration(last.lag_us)}`;
    return html(
      "p",
      { class: "branch" },
      sample(`branch${index + 1}`),
      html("span", { class: "path" }, path.join(" → ")),
      html("br"),
      links.some((link) => link.silent) && html("span", { class: "bad" }, "✕ silent "),
      html("span", { class: "note" }, figures),
    );
  };
  return [
    html("p", {}, "Protected branches to ", others.length > 1 ? choice : domain.name(member)),
    linksOf(tree, member).map(describe),
    others.length > 1 && html("p", { class: "note" }, sample("spare"), "other members' branches"),
  ];
}

function explanation(domain, row) {
  const verdict = row.cause ? `${row.forwards ? "forwarded, but " : ""}${row.cause}` : "forwarded";
  const style = row.cause ? (row.cause === "no_member" ? "faint" : "bad") : "good";
  return [
    html(
      "p",
      {},
      html("span", { class: style }, verdict),
      html("span", { class: "faint" }, ` (${treeName(row)})`),
    ),
    row.sentences.map((text) => html("p", {}, domain.named(text))),
  ];
}

function stopsOf(domain, tree) {
  const notes = ({ state, members, borders, breaches }) => [
    state !== "root" && state !== "branch" && html("div", { class: "bad" }, state),
    members.length > 0 && html("div", {}, `members on ${members.join(", ")}`),
    borders?.length > 0 && html("div", {}, `leaves by ${borders.join(", ")}`),
    breaches.map((text) => html("div", { class: "bad" }, `▲ ${text}`)),
  ];
  const row = (stop) => [
    domain.name(stop.router),
    stop.upstream ? domain.name(stop.upstream) : "-",
    stop.packets === null ? "-" : count(stop.packets),
    notes(stop),
  ];
  return [
    html("h3", {}, `Routers: ${treeName(tree)}`),
    table(["router", "upstream", "packets", ""], tree.stops.map(row)),
  ];
}
