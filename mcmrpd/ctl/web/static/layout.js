// Where the nodes go. The same graph always gives the same places, and a node that has a place
// keeps it. Distances on the map follow distances in hops (stress majorization).

const ROUNDS = 150;
const MANY_NEW = 0.3; // with this share of new nodes, the old places are not worth keeping

// `places` maps ids to [x, y], and `pairs` lists the ids at the ends of each line.
export function arrange(ids, pairs, places) {
  const fresh = ids.filter((id) => !places.has(id));
  if (!fresh.length) return places;
  const numbers = new Map(ids.map((id, number) => [id, number]));
  const lines = pairs.map((pair) => pair.map((id) => numbers.get(id))).filter(([a, b]) => a !== b);
  const hops = distances(ids.length, lines);
  const points =
    fresh.length > MANY_NEW * ids.length ? afresh(hops, lines) : extended(ids, hops, places);
  return new Map(ids.map((id, number) => [id, points[number]]));
}

function distances(count, lines) {
  const neighbours = Array.from({ length: count }, () => new Set());
  for (const [a, b] of lines) {
    neighbours[a].add(b);
    neighbours[b].add(a);
  }
  let longest = 1;
  const rows = neighbours.map((_, start) => {
    const row = new Array(count).fill(Infinity);
    row[start] = 0;
    const queue = [start];
    for (const node of queue) {
      for (const other of neighbours[node]) {
        if (row[other] === Infinity) {
          row[other] = row[node] + 1;
          longest = Math.max(longest, row[other]);
          queue.push(other);
        }
      }
    }
    return row;
  });
  return rows.map((row) => row.map((hops) => (hops === Infinity ? longest / 2 + 1 : hops)));
}

function generator(seed) {
  return () => {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    return seed / 2 ** 32 - 0.5;
  };
}

// The best of several starts, fewer for a large graph.
function afresh(hops, lines) {
  const random = generator(1);
  const all = [...hops.keys()];
  const starts = Math.max(1, Math.min(24, Math.floor(40_000 / hops.length ** 2)));
  let best = { flaws: Infinity };
  for (let start = 0; start < starts; start++) {
    const points = byLandmarks(hops, Math.floor((start * hops.length) / starts));
    const noise = start % 2 ? 3 : 0.3;
    for (const point of points) {
      point[0] += noise * random();
      point[1] += noise * random();
    }
    relax(points, hops, all);
    const flaws = starts > 1 ? flawsOf(points, hops, lines) : 0;
    if (flaws < best.flaws - 1e-6) best = { flaws, points };
  }
  return levelled(cleared(best.points, lines));
}

// A first guess: each axis runs between two nodes that are far apart.
function byLandmarks(hops, first) {
  const farthest = (score) => [...hops.keys()].reduce((a, b) => (score(b) > score(a) ? b : a));
  const west = farthest((node) => hops[first][node]);
  const east = farthest((node) => hops[west][node]);
  const north = farthest((node) => Math.min(hops[west][node], hops[east][node]));
  const south = farthest(
    (node) => 2 * hops[north][node] - Math.abs(hops[west][node] - hops[east][node]),
  );
  return hops.map((row) => [(row[west] - row[east]) / 2, (row[north] - row[south]) / 2]);
}

// Each new node starts on several sides of its nearest old one, and takes the freest result.
function extended(ids, hops, places) {
  const points = ids.map((id) => places.get(id));
  for (const node of ids.keys()) {
    if (points[node]) continue;
    const placed = [...ids.keys()].filter((other) => points[other]);
    const [x, y] = points[placed.reduce((a, b) => (hops[node][b] < hops[node][a] ? b : a))];
    let best = { room: -1 };
    for (let side = 0; side < 6; side++) {
      points[node] = [x + Math.cos(side), y + Math.sin(side)];
      relax(points, hops, [node]);
      const room = Math.min(...placed.map((other) => apart(points[node], points[other])));
      if (room > best.room) best = { room, point: points[node] };
    }
    points[node] = best.point;
  }
  return points;
}

const apart = (a, b) => Math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2);

function relax(points, hops, movable) {
  const rounds = Math.min(ROUNDS, Math.ceil(3e7 / (points.length * movable.length)));
  for (let round = 0; round < rounds; round++) {
    for (const node of movable) {
      const point = points[node];
      let [x, y, total] = [0, 0, 0];
      points.forEach((other, number) => {
        if (number === node || !other) return;
        const [wanted, actual] = [hops[node][number], apart(point, other) || 1e-6];
        const weight = (actual < 0.6 ? 3 : 1) / wanted ** 2; // nodes that crowd push harder
        x += weight * (other[0] + (wanted * (point[0] - other[0])) / actual);
        y += weight * (other[1] + (wanted * (point[1] - other[1])) / actual);
        total += weight;
      });
      if (total) points[node] = [x / total, y / total];
    }
  }
}

// Moves each node off the lines that only pass it, where it would seem to be their end, and off
// other nodes.
function cleared(points, lines) {
  const rounds = Math.min(40, Math.floor(4e6 / (points.length * (lines.length + points.length))));
  const push = (point, from, least, pace) => {
    const gap = apart(point, from);
    if (gap >= least) return;
    const [dx, dy] =
      gap > 1e-6 ? [(point[0] - from[0]) / gap, (point[1] - from[1]) / gap] : [0.6, 0.8];
    point[0] += dx * (least - gap) * pace;
    point[1] += dy * (least - gap) * pace;
  };
  for (let round = 0; round < rounds; round++) {
    points.forEach((point, node) => {
      for (const [a, b] of lines) {
        if (a !== node && b !== node)
          push(point, nearestOn(points[a], points[b], point), 0.2, 0.25);
      }
      for (const other of points) if (other !== point) push(point, other, 0.45, 0.5);
    });
  }
  return points;
}

function nearestOn([ax, ay], [bx, by], [x, y]) {
  const along =
    ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1);
  const within = Math.max(0, Math.min(1, along));
  return [ax + within * (bx - ax), ay + within * (by - ay)];
}

// The stress, and one more for each two lines that cross.
function flawsOf(points, hops, lines) {
  let flaws = 0;
  points.forEach((point, a) => {
    for (let b = 0; b < a; b++) flaws += (apart(point, points[b]) / hops[a][b] - 1) ** 2;
  });
  const side = (a, b, c) => (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
  const ends = lines.map((line) => line.map((node) => points[node]));
  ends.forEach(([a, b], number) => {
    for (const [c, d] of ends.slice(0, number)) {
      if (side(a, b, c) * side(a, b, d) < 0 && side(c, d, a) * side(c, d, b) < 0) flaws += 1;
    }
  });
  return flaws;
}

// Turned so that its long axis is level, with the first node on the left.
function levelled(points) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [cx, cy] = [mean(([x]) => x), mean(([, y]) => y)];
  const xy = mean(([x, y]) => (x - cx) * (y - cy));
  const angle =
    Math.atan2(
      2 * xy,
      mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
  const flip = turned[0][0] > cx * cos + cy * sin ? -1 : 1;
  return turned.map(([x, y]) => [flip * x, y]);
}
