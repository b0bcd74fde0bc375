// Figures for people.

const short = (value) => String(Number(value.toPrecision(3)));

export const count = (number) => number.toLocaleString("en");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (ppm) => `${Number((ppm / 1e4).toPrecision(ppm < 1e5 ? 2 : 3))}%`;
export const share = (fraction) => `${Math.round(100 * fraction)}%`;
export const clock = (unixTime) => new Date(1000 * unixTime).toTimeString().slice(0, 8);

export function rate(bps) {
  const units = [
    [1e9, "Gbit/s"],
    [1e6, "Mbit/s"],
    [1e3, "kbit/s"],
  ];
  const [size, unit] = units.find(([least]) => bps >= 0.9995 * least) ?? [1, "bit/s"];
  return `${short(bps / size)} ${unit}`;
}

export function duration(us) {
  if (us === null) return "-";
  return us >= 1e6 ? `${short(us / 1e6)} s` : `${short(us / 1e3)} ms`;
}

export function shortened(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}
