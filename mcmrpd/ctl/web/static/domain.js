// The server's picture of the domain, as nodes and as the directions of links.

import { percent, share } from "./format.js";

// For each measure: the least value of each level, and the legend's words for it.
export const SCALES = {
  load: [
    [0, "under 50%"],
    [0.5, "50–80%"],
    [0.8, "80–95%"],
    [0.95, "95% or more"],
  ],
  loss: [
    [0, "none"],
    [1, "under 0.1%"],
    [1e3, "0.1–1%"],
    [1e4, "1% or more"],
  ],
};

export class Domain {
  constructor(picture) {
    Object.assign(this, picture);
    this.byId = new Map(this.routers.map((router) => [router.id, router]));
    this.nodes = this.routers.map((router) => router.id);
    this.directions = [];
    this.edgesById = new Map();
    const load = new Map();
    for (const row of this.load) {
      const key = `${row.routers} ${row.from}`;
      load.set(key, [...(load.get(key) ?? []), row]);
    }
    for (const edge of this.edges) {
      edge.id = edge.routers.join(" ");
      edge.isLan = edge.routers.length > 2;
      edge.isUp = Object.values(edge.figures).filter((rows) => rows.length).length > 1;
      edge.directions = edge.routers.map((from) => ({
        edge,
        from,
        to: edge.isLan ? edge.id : edge.routers.find((other) => other !== from),
        figures: edge.figures[from],
        isUp: edge.isUp && edge.figures[from].length > 0,
        load: load.get(`${edge.routers} ${from}`) ?? [],
      }));
      if (edge.isLan) this.nodes.push(edge.id);
      this.directions.push(...edge.directions);
      this.edgesById.set(edge.id, edge);
    }
  }

  name(id) {
    return this.edgesById.has(id) ? "LAN" : (this.byId.get(id)?.name ?? id);
  }

  edgeName(edge) {
    const names = edge.routers.map((id) => this.name(id));
    return edge.isLan ? `LAN of ${names.join(", ")}` : names.join(" – ");
  }

  directionName({ from, to }) {
    return `${this.name(from)} → ${this.name(to)}`;
  }

  // The daemon's sentences, with names in place of router ids.
  named(text) {
    const address = /(?<![\w.:])(?:\d+(?:\.\d+){3}|[\da-f]*:[\da-f:]*[\da-f])(?![\w/]|\.\d)/g;
    return text.replace(address, (id) => this.name(id));
  }

  // The nodes by which one router reaches its neighbour: those two, with any LAN between them.
  way(from, to) {
    if (this.edgesById.has([from, to].sort().join(" "))) return [from, to];
    const lan = this.edges.find(({ routers }) => routers.includes(from) && routers.includes(to));
    return lan ? [from, lan.id, to] : [from, to];
  }
}

export function loadOf(row, klass) {
  return klass ? (row.classes.find(([name]) => name === klass)?.[1] ?? 0) : row.load_bps;
}

// The worst of a direction's classes, or of one class. Of parallel links, the worst counts.
export function judge(direction, klass) {
  const figures = direction.figures.filter((row) => !klass || row.class === klass);
  const used = direction.load.map((row) => loadOf(row, klass) / row.capacity_bps);
  return {
    load: used.length ? Math.max(...used) : null,
    loss: figures.length ? Math.max(...figures.map((row) => row.loss_ppm)) : null,
    breaches: figures.flatMap((row) => row.breaches.map((text) => `${row.class}: ${text}`)),
  };
}

// How a direction is drawn: its style, its label, and whether that label must not be left out.
export function look(direction, measure, klass) {
  if (!direction.isUp) return { style: "down", label: "✕", isUrgent: true };
  const found = judge(direction, klass);
  const isBreach = found.breaches.length > 0;
  let [style, label] = [isBreach ? "level3" : "level0", ""];
  if (measure !== "breach") {
    const value = found[measure];
    const level = SCALES[measure].findLastIndex(([least]) => value >= least);
    style = value === null ? "none" : `level${level}`;
    if (value) label = measure === "load" ? share(value) : percent(value);
    if (label === "0%") label = "";
  }
  if (isBreach) return { style: `${style} breach`, label: `▲ ${label}`.trim(), isUrgent: true };
  return { style, label, isUrgent: style === "level3" };
}
