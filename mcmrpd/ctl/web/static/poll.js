// Asking the server again and again, one request at a time, and not while the page is hidden.

const PATIENCE_MS = 10_000;

export class Poll {
  #path;
  #query;
  #take;
  #interval;
  #timer = 0;
  #turn = 0;

  // `query` gives the parameters, or null if there is nothing to ask. `take` gets the answer,
  // or null if the server does not give one.
  constructor(path, interval, query, take) {
    this.#path = path;
    this.#interval = interval;
    this.#query = query;
    this.#take = take;
    document.addEventListener("visibilitychange", () => this.now());
  }

  // An answer to an earlier question that is still on its way is dropped.
  async now() {
    clearTimeout(this.#timer);
    const [turn, query] = [++this.#turn, this.#query()];
    if (query === null || document.hidden) return;
    const parameters = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
    const answer = await fetch(`${this.#path}?${parameters}`, {
      signal: AbortSignal.timeout(PATIENCE_MS),
    })
      .then((response) => response.json())
      .catch(() => null);
    if (turn !== this.#turn) return;
    this.#timer = setTimeout(() => this.now(), this.#interval);
    this.#take(answer);
  }
}
