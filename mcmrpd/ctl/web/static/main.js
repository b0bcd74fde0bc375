// The page's state, what changes it, and which part shows what.

import { button, byId, html, show } from "./dom.js";
import { Domain } from "./domain.js";
import { count, counted } from "./format.js";
import { legend } from "./legend.js";
import { eventRows, streamRows, typedSubject } from "./lists.js";
import { DomainMap } from "./map.js";
import { overview, placeDetails } from "./places.js";
import { Poll } from "./poll.js";
import { overlay, streamDetails } from "./stream.js";

const LATE_S = 8;

const map = new DomainMap(byId("map"));
const chosen = {
  measure: "load",
  klass: "",
  place: null,
  stream: null,
  member: null,
  via: null,
  page: 1,
};
let domain = new Domain({ routers: [], edges: [], load: [], classes: [], changes: [], events: [] });
let [list, stream] = [null, null];

const domainPoll = new Poll(
  "api/domain",
  1000,
  () => ({}),
  (answer) => {
    if (answer?.routers) domain = new Domain(answer);
    showStatus(answer);
    showDomain();
    showChosen();
  },
);
const listPoll = new Poll("api/streams", 1000, listQuery, (answer) => {
  if (answer?.streams) list = answer;
  showList();
});
const streamPoll = new Poll(
  "api/stream",
  700,
  () => chosen.stream && { ...chosen.stream, class: chosen.klass },
  (answer) => {
    stream = answer ?? stream;
    showChosen();
  },
);

function listQuery() {
  const typed = typedSubject(byId("search").value);
  const search = typed ? `${typed.group} ${typed.source}` : byId("search").value;
  return {
    search,
    order: byId("order").value,
    class: chosen.klass,
    via: chosen.via,
    page: chosen.page,
  };
}

function statusOf(answer) {
  const last = domain.routers.length ? " This is the last picture." : "";
  if (!answer) return ["✕ No server", `mcmrpctl web does not answer.${last} Trying again.`];
  if (answer.error)
    return ["✕ Daemon away", `The daemon is away.${last} Trying again. (${answer.error})`];
  if (answer.relearning)
    return ["Restarting", `The daemon is back, and is learning the domain.${last}`];
  if (answer.age_s === null) return ["Connecting", "Waiting for the daemon's first answer."];
  if (answer.age_s > LATE_S)
    return ["Late", `This picture is ${Math.round(answer.age_s)} s old. Waiting for the daemon.`];
  return ["● Live", ""];
}

function showStatus(answer) {
  const [word, trouble] = statusOf(answer);
  show(byId("status"), html("span", { class: trouble ? "bad" : "good" }, word));
  show(byId("banner"), trouble);
  byId("banner").hidden = !trouble;
  document.body.classList.toggle("stale", Boolean(trouble));
}

function showDomain() {
  const option = (value, text) => html("option", { value }, text);
  const down = domain.edges.filter((edge) => !edge.isUp).length;
  const routers = domain.routers.map(({ id }) => [id, domain.name(id)]);
  routers.sort((a, b) => a[1].localeCompare(b[1], "en", { numeric: true }));
  document.title = domain.own ? `${domain.name(domain.own)} – mcmrpd` : "mcmrpd";
  show(byId("own"), domain.own && `from ${domain.name(domain.own)}`);
  show(
    byId("counts"),
    `${counted(routers.length, "router")}, ${counted(domain.edges.length, "link")}`,
    down > 0 && html("span", { class: "bad" }, `, ${count(down)} down`),
    domain.load_age_s > LATE_S && `; load as of ${Math.round(domain.load_age_s)} s ago`,
  );
  const classes = domain.classes.map(({ name }) => name);
  if (classes.length && chosen.klass && !classes.includes(chosen.klass)) chooseClass("");
  show(
    byId("class"),
    option("", "all"),
    classes.map((name) => option(name, name)),
  );
  if (byId("class").value !== chosen.klass) byId("class").value = chosen.klass;
  show(
    byId("go"),
    option("", "Go to a router"),
    routers.map(([id, name]) => option(id, name)),
  );
  show(byId("events"), eventRows(domain));
}

function showChosen() {
  const { measure, klass, place } = chosen;
  const details = placeDetails(domain, place, klass);
  const isIdle = !details.length && !chosen.stream && domain.routers.length > 0;
  map.draw({ domain, measure, klass, place, overlay: overlay(domain, stream, chosen) });
  show(byId("legend"), legend(measure, klass));
  show(byId("place"), details);
  const router = domain.byId.has(place) ? place : "";
  if (byId("go").value !== router) byId("go").value = router;
  show(byId("stream"), chosen.stream && streamDetails(domain, stream, chosen));
  show(byId("overview"), isIdle && overview(domain, klass));
}

function showList() {
  const typed = typedSubject(byId("search").value);
  const edge = domain.edgesById.get(chosen.via);
  show(
    byId("narrowing"),
    typed &&
      button("stream", typed, {}, `Show the trees of (${typed.source || "*"}, ${typed.group})`),
    chosen.via &&
      button(
        "via",
        null,
        {},
        `✕ only via ${edge ? domain.edgeName(edge) : domain.name(chosen.via)}`,
      ),
  );
  if (!list) return;
  const age = list.age_s > LATE_S ? `, as of ${Math.round(list.age_s)} s ago` : "";
  show(
    byId("found"),
    (list.found === list.known ? "" : `${count(list.found)} of `) + count(list.known) + age,
  );
  show(byId("list"), streamRows(domain, list, chosen.stream));
  show(
    byId("list-note"),
    list.is_cut
      ? "There are more than this list holds."
      : "Light streams that avoid this router are not listed.",
    " Type one to see it.",
  );
  show(byId("page"), `${count(list.page)} of ${count(list.pages)}`);
  byId("previous").disabled = list.page === 1;
  byId("next").disabled = list.page === list.pages;
}

function turnTo(page) {
  chosen.page = page;
  byId("list").scrollTop = 0;
  showList();
  listPoll.now();
}

function chooseClass(name) {
  chosen.klass = name;
  ACTIONS.stream(chosen.stream);
  turnTo(1);
}

// The address holds what is chosen, so that it can be reloaded or passed on.
function remember() {
  const kept = {
    ...chosen.stream,
    colour: chosen.measure !== "load" && chosen.measure,
    class: chosen.klass,
    place: chosen.place,
  };
  history.replaceState(
    null,
    "",
    `#${new URLSearchParams(Object.entries(kept).filter(([, value]) => value))}`,
  );
}

function recall() {
  const kept = new URLSearchParams(location.hash.slice(1));
  const [group, source, klass] = ["group", "source", "class"].map((key) => kept.get(key) ?? "");
  chosen.measure = byId("measure").value =
    ["loss", "breach"].find((e) => e === kept.get("colour")) ?? "load";
  chosen.place = kept.get("place");
  chosen.stream = group ? { group, source } : null;
  chooseClass(klass);
}

const ACTIONS = {
  place(place) {
    chosen.place = place;
    byId("details").scrollTop = 0;
  },
  stream(subject) {
    [chosen.stream, stream] = [subject, null];
    streamPoll.now();
    showList();
  },
  via(place) {
    chosen.via = place;
    turnTo(1);
  },
};

// Whatever the operator does is shown at once, and not only after the next poll.
function act(action, value) {
  ACTIONS[action](value);
  remember();
  showChosen();
}

function on(target, type, handle) {
  target.addEventListener(type, (event) => {
    handle(event);
    remember();
    showChosen();
  });
}

function press(event) {
  const isTyping = event.target.matches("input, select");
  const rows = [...byId("list").querySelectorAll("button")];
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.key === "/" && !isTyping) {
    byId("search").focus();
    byId("search").select();
  } else if (step && (event.target === byId("search") || rows.includes(event.target))) {
    (rows[rows.indexOf(event.target) + step] ?? (step < 0 ? byId("search") : event.target)).focus();
  } else if (event.key === "Escape" && !(event.target === byId("search") && event.target.value)) {
    act(chosen.place ? "place" : "stream", null);
  } else {
    return;
  }
  event.preventDefault();
}

document.addEventListener("keydown", press);
document.addEventListener("click", ({ target }) => {
  const data = target.closest("[data-action]")?.dataset;
  if (data) act(data.action, JSON.parse(data.value));
});
on(byId("find"), "submit", (event) => {
  event.preventDefault();
  const typed = typedSubject(byId("search").value);
  if (typed) ACTIONS.stream(typed);
  else byId("list").querySelector("button")?.click();
});
on(byId("measure"), "change", ({ target }) => (chosen.measure = target.value));
on(byId("class"), "change", ({ target }) => chooseClass(target.value));
on(byId("stream"), "change", ({ target }) => (chosen.member = target.value));
on(byId("go"), "change", ({ target }) => {
  ACTIONS.place(target.value || null);
  if (target.value) map.approach(target.value);
});
on(window, "hashchange", recall);
byId("search").addEventListener("input", () => turnTo(1));
byId("order").addEventListener("change", () => turnTo(1));
byId("previous").addEventListener("click", () =>
  turnTo(Math.max(1, Math.min(chosen.page, list?.pages ?? 1) - 1)),
);
byId("next").addEventListener("click", () => turnTo(Math.min(chosen.page + 1, list?.pages ?? 1)));
byId("zoom-in").addEventListener("click", () => map.viewport.zoom(1.4));
byId("zoom-out").addEventListener("click", () => map.viewport.zoom(1 / 1.4));
byId("fit").addEventListener("click", () => map.viewport.fit());

recall();
domainPoll.now();
