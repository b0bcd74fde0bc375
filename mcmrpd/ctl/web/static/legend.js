// What the map's lines and marks mean.

import { html, svg } from "./dom.js";
import { SCALES } from "./domain.js";

export function sample(style) {
  const line = svg("path", { class: "wire", d: "M0 8H26" });
  return svg("svg", { class: `sample ${style}`, "aria-hidden": true }, line);
}

function router(style) {
  const shape = svg("circle", { class: "shape", cx: 18, cy: 8, r: 6 });
  return svg("svg", { class: `sample router ${style}`, "aria-hidden": true }, shape);
}

const entry = (mark, text) => html("span", {}, mark, text);

export function legend(measure, klass) {
  const titles = {
    load: klass ? `Load of ${klass}` : "Load",
    loss: klass ? `Loss of ${klass}` : "Loss, worst class",
    breach: klass ? `Bounds of ${klass}` : "Bounds of all classes",
  };
  const levels =
    measure === "breach"
      ? [
          ["level0", "kept"],
          ["level3", "broken"],
        ]
      : SCALES[measure].map(([, text], level) => [`level${level}`, text]);
  if (measure === "load") levels.push(["none", "no capacity known"]);
  return [
    html(
      "div",
      {},
      html("b", {}, titles[measure]),
      levels.map(([s, text]) => entry(sample(s), text)),
    ),
    html(
      "div",
      {},
      entry(html("span", { class: "bad" }, "▲ "), "breaks a class's bounds"),
      entry(sample("down"), "✕ down"),
      entry(router("own"), "this router"),
      entry(router("unreachable"), "silent or unreachable"),
    ),
    html("div", { class: "faint" }, "Each half of a link shows what the router at its end sends."),
  ];
}
