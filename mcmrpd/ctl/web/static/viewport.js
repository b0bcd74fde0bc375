// Zooming and moving the map, by pointer and by keys. Only distances grow: names keep their size.

const MARGIN = [85, 75];
const MOST_PER_HOP = 330;
const MOST_STRETCH = 1.7;
const STEPS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class Viewport {
  #element;
  #changed;
  #points = [];
  #scale = [1, 1];
  #shift = [0, 0];
  #isFitted = true;

  constructor(element, changed) {
    this.#element = element;
    this.#changed = changed;
    new ResizeObserver(() => (this.#isFitted ? this.fit() : changed())).observe(element.parentNode);
    element.addEventListener("wheel", (event) => this.#turnWheel(event), { passive: false });
    element.addEventListener("pointerdown", (event) => this.#drag(event));
    element.addEventListener("keydown", (event) => this.#press(event));
  }

  get size() {
    const { width, height } = this.#element.getBoundingClientRect();
    return [width, height];
  }

  get pixelsPerHop() {
    return Math.min(...this.#scale);
  }

  project(point) {
    return point.map((value, axis) => value * this.#scale[axis] + this.#shift[axis]);
  }

  // It is fitted again only if the operator has not moved it.
  cover(points) {
    this.#points = points;
    if (this.#isFitted) this.fit();
  }

  fit() {
    if (!this.#points.length) return;
    const size = this.size;
    const ranges = [0, 1].map((axis) => {
      const values = this.#points.map((point) => point[axis]);
      return [Math.min(...values), Math.max(...values)];
    });
    const room = ranges.map(([low, high], axis) =>
      Math.min(MOST_PER_HOP, Math.max(1, size[axis] - 2 * MARGIN[axis]) / (high - low)),
    );
    this.#scale = room.map((each) => Math.min(each, MOST_STRETCH * Math.min(...room)));
    this.#shift = ranges.map(([low, high], i) => (size[i] - (low + high) * this.#scale[i]) / 2);
    this.#isFitted = true;
    this.#changed();
  }

  zoom(factor, centre = this.size.map((length) => length / 2)) {
    const after = this.pixelsPerHop * factor;
    if (factor < 1 ? after < 8 : after > 1500) return;
    this.#scale = this.#scale.map((each) => each * factor);
    this.#move(this.#shift.map((each, axis) => (each - centre[axis]) * (factor - 1)));
  }

  // Brings a point to the middle, near enough for its neighbours' names to be read.
  approach(point) {
    if (this.pixelsPerHop < 110) this.zoom(110 / this.pixelsPerHop);
    this.#move(this.project(point).map((value, axis) => this.size[axis] / 2 - value));
  }

  #move(by) {
    this.#shift = this.#shift.map((each, axis) => each + by[axis]);
    this.#isFitted = false;
    this.#changed();
  }

  #turnWheel(event) {
    event.preventDefault();
    const { left, top } = this.#element.getBoundingClientRect();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.zoom(Math.exp(-pixels / 500), [event.clientX - left, event.clientY - top]);
  }

  #drag(start) {
    if (start.button !== 0) return;
    const ended = new AbortController();
    const options = { signal: ended.signal };
    let last = start;
    const move = (event) => {
      const by = [event.clientX - last.clientX, event.clientY - last.clientY];
      if (event.pointerId !== start.pointerId || (last === start && Math.hypot(...by) < 4)) return;
      this.#element.setPointerCapture(event.pointerId); // so that its end is no click on a link
      last = event;
      this.#move(by);
    };
    addEventListener("pointermove", move, options);
    for (const end of ["pointerup", "pointercancel"]) {
      addEventListener(end, () => ended.abort(), options);
    }
  }

  #press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in STEPS) this.#move(STEPS[event.key].map((each) => 60 * each));
    else if (event.key === "+" || event.key === "=") this.zoom(1.4);
    else if (event.key === "-") this.zoom(1 / 1.4);
    else if (event.key === "0") this.fit();
    else return;
    event.preventDefault();
  }
}
