// Drawing the domain. Each half of a link is one direction, and leads away from its sender.

import { show, svg } from "./dom.js";
import { judge, look } from "./domain.js";
import { percent, share, shortened } from "./format.js";
import { arrange } from "./layout.js";
import { Viewport } from "./viewport.js";

const DENSE = 85; // pixels for each hop, below which all is drawn smaller
const STATES = { silent: "? silent", unreachable: "✕ unreachable" };

const round = (value) => Math.round(10 * value) / 10;

// Points along a line, and to its right.
function ruler([x1, y1], [x2, y2]) {
  const length = Math.hypot(x2 - x1, y2 - y1) || 1;
  const [dx, dy] = [(x2 - x1) / length, (y2 - y1) / length];
  const at = (along, aside = 0) => [x1 + dx * along - dy * aside, y1 + dy * along + dx * aside];
  return { length, steepness: Math.abs(dy), at: (along, aside) => at(along, aside).map(round) };
}

function arrow({ at }, start, end, aside, size) {
  const neck = Math.max(start, end - 1.7 * size);
  const corners = [at(end, aside), at(neck, aside + size), at(neck, aside - size)];
  return [
    svg("path", { class: "wire", d: `M${at(start, aside)}L${at(neck + 1, aside)}` }),
    svg("path", { class: "head", d: `M${corners.join("L")}Z` }),
  ];
}

// Below, above, right and left of a node, the side that is farthest from its links first.
function sidesOf([x, y], neighbours) {
  const crowding = ([dx, dy]) => {
    const cosines = neighbours.map(
      ([ox, oy]) => (dx * (ox - x) + dy * (oy - y)) / Math.hypot(ox - x, oy - y),
    );
    return Math.max(0.3, ...cosines);
  };
  return [
    [0, 1],
    [0, -1],
    [1, 0],
    [-1, 0],
  ].sort((a, b) => crowding(a) - crowding(b));
}

// Keeps labels from covering each other. The first to ask for a spot gets it.
class Spots {
  #taken = [];

  take([x, y], width, height, isForced) {
    const clashes = ([ox, oy, w, h]) =>
      2 * Math.abs(x - ox) < width + w && 2 * Math.abs(y - oy) < height + h;
    if (!isForced && this.#taken.some(clashes)) return false;
    this.#taken.push([x, y, width, height]);
    return true;
  }
}

export class DomainMap {
  #element;
  #places = new Map();
  #scene = null;
  #isDue = false;

  constructor(element) {
    this.#element = element;
    this.viewport = new Viewport(element, () => this.#drawSoon());
  }

  // `scene` has the domain, the measure, the class, the chosen place and a stream's overlay.
  draw(scene) {
    const { nodes, directions } = scene.domain;
    const lines = directions.filter((each) => each.edge.isLan || each.from < each.to);
    const places = arrange(
      nodes,
      lines.map(({ from, to }) => [from, to]),
      this.#places,
    );
    this.#scene = scene;
    if (places !== this.#places) {
      this.#places = places;
      this.viewport.cover([...places.values()]);
    }
    this.#drawSoon();
  }

  approach(id) {
    this.viewport.approach(this.#places.get(id));
  }

  #drawSoon() {
    if (this.#isDue || !this.#scene) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#drawNow();
    });
  }

  #drawNow() {
    const { domain, overlay } = this.#scene;
    const isDense = this.viewport.pixelsPerHop < DENSE;
    const at = new Map(domain.nodes.map((id) => [id, this.viewport.project(this.#places.get(id))]));
    const neighbours = new Map(domain.nodes.map((id) => [id, []]));
    for (const { from, to } of domain.directions) neighbours.get(from).push(at.get(to));
    const sheet = {
      at,
      across: this.viewport.size[0],
      neighbours,
      isDense,
      radius: isDense ? 5.5 : 10,
      spots: new Spots(),
    };
    for (const point of at.values())
      sheet.spots.take(point, 2 * sheet.radius, 2 * sheet.radius, true);
    const isNotable = (id) =>
      id === domain.own || overlay.roles.has(id) || this.#scene.place === id;
    const nodes = new Map();
    for (const id of [...domain.nodes.filter(isNotable), ...domain.nodes]) {
      if (!nodes.has(id)) nodes.set(id, this.#node(id, sheet, isNotable(id)));
    }
    this.#element.classList.toggle("dense", isDense);
    this.#element.classList.toggle("has-trees", overlay.lines.length > 0);
    show(
      this.#element,
      svg(
        "g",
        {},
        domain.directions.map((each) => this.#half(each, sheet)),
      ),
      svg(
        "g",
        { class: "overlay" },
        overlay.lines.map((each) => this.#overlaid(each, sheet)),
      ),
      svg(
        "g",
        {},
        domain.nodes.map((id) => nodes.get(id)),
      ),
    );
  }

  #half(direction, { at, isDense, radius, spots }) {
    const { domain, measure, klass, place, overlay } = this.#scene;
    const { edge, from, to } = direction;
    const line = ruler(at.get(from), at.get(to));
    const end = edge.isLan ? line.length - radius : line.length / 2;
    const { style, label, isUrgent } = look(direction, measure, klass);
    const size = (Number(style.match(/\d/)?.[0] ?? 0) + 4) * (isDense ? 0.9 : 1.5);
    const isDown = !direction.isUp;
    const lanes = overlay.lanes.get(`${to} ${from}`) ?? 0; // they run where the label would be
    const aside = (isDense ? 8 + 4 * lanes : 13 + 9 * lanes) + 3.5 * label.length * line.steepness;
    const [x, y] = isDown && !edge.isLan ? line.at(end) : line.at((radius + end) / 2, -aside);
    const hasLabel =
      label && (isUrgent || !isDense) && spots.take([x, y], 7 * label.length, 12, isUrgent);
    const whole = `M${line.at(radius)}L${line.at(end)}`;
    const attributes = { "data-action": "place", "data-value": JSON.stringify(edge.id) };
    return svg(
      "g",
      {
        class: `half ${style}${place === edge.id ? " chosen" : ""}`,
        "data-from": from,
        "data-to": to,
        ...attributes,
      },
      svg("title", {}, `${domain.directionName(direction)}: ${summary(direction, klass)}`),
      svg("path", { class: "target", d: whole }),
      isDown ? svg("path", { class: "wire", d: whole }) : arrow(line, radius, end, 0, size),
      hasLabel && svg("text", { class: "label", x, y }, label),
    );
  }

  #overlaid({ from, to, style, lane }, { at, isDense, radius }) {
    const way = this.#scene.domain.way(from, to);
    if (!way.every((id) => at.has(id))) return null;
    const parts = way.slice(1).map((next, index) => {
      const line = ruler(at.get(way[index]), at.get(next));
      const aside = lane * (isDense ? 4 : 9);
      return arrow(line, radius + 2, line.length - radius - 3, aside, isDense ? 3.5 : 5.5);
    });
    return svg("g", { class: style, "data-from": from, "data-to": to }, parts);
  }

  #node(id, { at, across, neighbours, isDense, radius, spots }, isNotable) {
    const { domain, overlay, place } = this.#scene;
    const router = domain.byId.get(id);
    const [x, y] = at.get(id).map(round);
    const kinds = [router?.state ?? "lan", id === domain.own && "own", id === place && "chosen"];
    const attributes = {
      class: ["router", ...kinds.filter(Boolean)].join(" "),
      transform: `translate(${x} ${y})`,
      "data-action": "place",
      "data-value": JSON.stringify(id),
    };
    if (!router) {
      const box = { class: "shape", x: -radius, y: -radius / 2, width: 2 * radius, height: radius };
      return svg(
        "g",
        attributes,
        svg("title", {}, domain.edgeName(domain.edgesById.get(id))),
        svg("rect", box),
      );
    }
    const name = shortened(domain.name(id), isDense ? 14 : 26);
    const role = STATES[router.state] ?? overlay.roles.get(id);
    const width = Math.max(name.length * (isDense ? 7 : 8.2), 6 * (role?.length ?? 0));
    const height = role ? 27 : 14;
    const offsets = sidesOf(at.get(id), neighbours.get(id)).map(([dx, dy]) => [
      round(dx * (radius + 3 + width / 2)),
      round(dy * (radius + 2 + height / 2)),
    ]);
    const isInSight = ([dx]) => Math.abs(x + dx - across / 2) < (across - width) / 2;
    offsets.sort((a, b) => isInSight(b) - isInSight(a));
    let offset = offsets.find(([dx, dy]) => spots.take([x + dx, y + dy], width, height, false));
    if (!offset && (isNotable || role)) offset = offsets[0];
    const [left, top] = offset ?? [];
    return svg(
      "g",
      attributes,
      svg("title", {}, router.name ? `${router.name} (${id})` : id),
      svg("circle", { class: "shape", r: radius }),
      offset && svg("text", { class: "label name", x: left, y: role ? top - 6 : top }, name),
      role && svg("text", { class: "label role", x: left, y: top + 7 }, role),
    );
  }
}

export function summary(direction, klass) {
  if (!direction.isUp) return "down";
  const { load, loss, breaches } = judge(direction, klass);
  const figures = [
    load !== null && `load ${share(load)}`,
    loss !== null && `loss ${percent(loss)}`,
  ];
  return [...figures, ...breaches.map((text) => `▲ ${text}`)].filter(Boolean).join(", ");
}
