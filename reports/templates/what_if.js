"use strict";
// Answers what-ifs from the futures in the page (records/levers.py). It only adds them up and counts.
{
  const section = document.getElementById("what-if");
  const data = JSON.parse(document.getElementById("what-if-futures").textContent);
  const { knots, counts, sites, prices } = data;
  const draws = data.finish_days.length;
  const steps = knots.length;
  const horizon = knots[steps - 1];
  const edges = [-1, ...knots];

  // ---- The futures. An array of steps and draws is indexed [step * draws + draw].

  const unpack = (rows, bits = 4) =>
    rows.map(([low, high, text]) => {
      const digits = Array.from(text, (digit) => data.digits.indexOf(digit));
      return new Float64Array(Math.floor((6 * text.length) / bits)).map((_, at) => {
        const pair = 2 * Math.floor((at * bits) / 12);
        const level = ((64 * digits[pair] + (digits[pair + 1] ?? 0)) >> (12 - bits - ((at * bits) % 12))) % 2 ** bits;
        return (low + ((high - low) * level) / (2 ** bits - 1)) ** data.root;
      });
    });

  function spread(curve) {
    const rows = unpack(curve.by_period);
    const expected = new Float64Array(steps * draws);
    curve.shares.forEach((share, step) => {
      const row = rows[data.periods[step]];
      for (let draw = 0; draw < draws; draw++) expected[step * draws + draw] = share * row[draw % row.length];
    });
    return expected;
  }

  const [closable, coming, fixed] = [data.closable, data.coming, data.fixed].map(spread);
  const newSite = sites && spread(sites.curve);
  const [weights, factors, paces] = sites ? [unpack(sites.weights, 6), unpack(sites.factors, 6), unpack(sites.paces, 12)] : [];
  const calendars = sites?.calendars.map((rows) => unpack(rows, 12));
  const rates = sites?.rates.map((rows) => unpack(rows));
  const kinds = new Map(Object.entries(sites?.countries ?? {}).map(([country, at]) => [country, sites.new[at]]));
  const parts = new Map(sites?.closable.map((part) => [part.name, part]));

  // Finds the pair of rising values around `value`, and how far it lies from the first to the second.
  function between(values, value) {
    const at = Math.max(values.findLastIndex((each, index) => each <= value && index < values.length - 1), 0);
    return [at, Math.min((value - values[at]) / (values[at + 1] - values[at]), 1)];
  }

  function sumOfParts(rows) {
    const width = Math.max(1, ...factors.map((row) => row.length));
    const sum = new Float64Array(steps * width);
    for (const row of rows) {
      const [weight, factor] = [weights[row], factors[row]];
      for (let step = 0; step < weight.length; step++) {
        for (let draw = 0; draw < factor.length; draw++) sum[step * width + draw] += weight[step] * factor[draw];
      }
    }
    return sum;
  }
  const allParts = sites && sumOfParts(weights.keys());

  function takeAway(expected, names) {
    const closed = sumOfParts(names.map((name) => parts.get(name).row));
    const width = closed.length / steps;
    for (let draw = 0; draw < draws; draw++) {
      // Those who were screened before a pause still come during it, in the shares of the step before.
      for (let step = 0, share = 0; step < steps; step++) {
        const cell = step * width + (draw % width);
        if (allParts[cell]) share = Math.min(closed[cell] / allParts[cell], 1);
        expected[step * draws + draw] *= 1 - share;
      }
    }
  }

  function addSites(expected, { count, country, opens }, group) {
    const kind = kinds.get(country);
    const rate = new Float64Array(draws);
    // Further groups, and more sites than the page holds, take the rates of other draws.
    for (let left = count, shift = 97 * group; left > 0; left -= sites.rate_counts.at(-1), shift += 7) {
      rates[kind.rates].forEach((row, at) => {
        const before = sites.rate_counts[at - 1] ?? 0;
        const share = Math.min(Math.max((left - before) / (sites.rate_counts[at] - before), 0), 1);
        for (let draw = 0; draw < draws; draw++) rate[draw] += share * row[(draw + shift) % row.length];
      });
    }
    const pace = paces[kind.pace];
    for (let draw = 0; draw < draws; draw++) rate[draw] *= pace[sites.pace_of_draw[draw % sites.pace_of_draw.length]] ?? 0;
    const [knot, later] = between(knots, Math.max(dayOf(opens) - 1, 0));
    const [early, late] = calendars[kind.calendar].slice(knot);
    for (let step = 0; step < steps; step++) {
      const factor = (1 - later) * (early[step - knot] ?? 0) + later * (late[step - knot - 1] ?? 0);
      for (let draw = 0, cell = step * draws; draw < draws; draw++, cell++) {
        expected[cell] += factor * rate[draw] * newSite[cell];
      }
    }
  }

  // Gives the running expected totals at the edges of the steps.
  function expectedTotals({ add, close, pace }) {
    const expected = closable.slice();
    if (close.length) takeAway(expected, close);
    add.forEach((group, at) => addSites(expected, group, at));
    const totals = new Float64Array((steps + 1) * draws);
    for (let cell = 0; cell < expected.length; cell++) {
      totals[cell + draws] = totals[cell] + pace * (expected[cell] + coming[cell]) + fixed[cell];
    }
    return totals;
  }

  const asForecast = { add: [], close: [], pace: 1, target: data.target, deadline: data.deadline ?? "" };
  const usualTotals = expectedTotals(asForecast);
  const usualFinish = Float64Array.from(data.finish_days, (day) => (day < 0 ? Infinity : day));
  const thresholds = [new Float64Array(draws)];
  for (const rise of unpack(data.thresholds)) {
    thresholds.push(thresholds.at(-1).map((before, draw) => before + rise[draw % rise.length]));
  }
  // Undo the rounding, so that each draw finishes on the report's own day. More sites are then never later.
  const ownThresholds = thresholds[counts.indexOf(data.target - data.enrolled) + 1];
  usualFinish.forEach((day, draw) => {
    if (day === Infinity || data.limit === "cohorts") return;
    const [step, share] = between(edges, day - 0.5);
    const total = (1 - share) * usualTotals[step * draws + draw] + share * usualTotals[(step + 1) * draws + draw];
    const scale = total / ownThresholds[draw] || 1;
    for (const row of thresholds) row[draw] *= scale;
  });

  // Gives the sorted days on which the draws have `count` more subjects.
  function daysTo(totals, count) {
    const [at, share] = between([0, ...counts], count);
    const [below, above] = thresholds.slice(at);
    const days = new Float64Array(draws).fill(Infinity);
    for (let draw = 0; draw < draws; draw++) {
      const threshold = (1 - share) * below[draw] + share * above[draw];
      let step = 0;
      while (step < steps && totals[(step + 1) * draws + draw] < threshold) step += 1;
      if (step === steps) continue;
      const cell = step * draws + draw;
      const passed = (threshold - totals[cell]) / (totals[cell + draws] - totals[cell]) || 0;
      days[draw] = Math.max(Math.ceil(edges[step] + passed * (knots[step] - edges[step])), 0);
    }
    return days.sort();
  }

  const quantile = (days, level) => days[Math.floor(level * draws + 1e-9)];
  const usualDays = usualFinish.slice().sort();
  const middle = (days) => (days[draws / 2 - 1] + days[draws / 2]) / 2;

  // The rule is that of the report's options, in tasks/advise/packages.py.
  function costOf(asked, days) {
    const due = asked.deadline ? dayOf(asked.deadline) : undefined;
    const last = Math.min(1.5 * Math.max(middle(usualDays), middle(days), due ?? 0), horizon);
    const known = new Map();
    const daysAfter = (start) => {
      if (!known.has(start)) known.set(start, days.reduce((sum, day) => sum + Math.max(Math.min(day, last) - start, 0), 0));
      return known.get(start) / draws;
    };
    let cost = prices.planned + prices.subject * (asked.target - data.target);
    if (due !== undefined) cost += prices.delay_day * daysAfter(Math.max(due, 0));
    for (const { site, start, end, per_day } of prices.spans) {
      if (!asked.close.includes(site)) cost += per_day * (daysAfter(start) - daysAfter(end));
    }
    for (const name of asked.close) cost -= parts.get(name).saving;
    for (const { count, country, opens } of asked.add) {
      const kind = kinds.get(country);
      cost += count * (kind.opening_cost + kind.cost_per_day * daysAfter(Math.max(dayOf(opens) - 1, 0)));
    }
    return cost;
  }

  // ---- Words, as records/wording.py has them.

  const DAY = 86400000;
  const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
  const dayOf = (text) => (Date.parse(text) - Date.parse(data.eve)) / DAY;
  const dateOf = (day) => new Date(Date.parse(data.eve) + day * DAY);
  const month = (date) => `${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
  const shortDay = (day) => `${dateOf(day).getUTCDate()} ${month(dateOf(day))}`;
  const finishText = (day) => (day > horizon ? `after ${month(dateOf(horizon))}` : shortDay(day));
  const whole = (value) => Math.round(value).toLocaleString("en-US");
  const plural = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
  const percent = (share) => (share < 0.01 ? "<1%" : share > 0.99 ? ">99%" : `${Math.round(100 * share)}%`);
  const paceText = (pace) => (pace === 1 ? "as forecast" : `${whole(100 * Math.abs(pace - 1))}% ${pace > 1 ? "faster" : "slower"}`);
  function money(value) {
    const rounded = Number(value.toPrecision(3));
    return `${prices.currency} ${Math.abs(rounded) >= 1e6 ? `${rounded / 1e6} million` : whole(rounded)}`.trim();
  }

  function describe({ add, close, pace, target, deadline }) {
    return [
      ...add.map(({ count, country, opens }) => `${plural(count, "new site")}${country && ` in ${country}`} from ${shortDay(dayOf(opens))}`),
      close.length && `without ${close.length > 3 ? `${close.length} ${data.plan_curve ? "countries" : "sites"}` : close.join(" and ")}`,
      pace !== 1 && paceText(pace),
      target !== data.target && `target ${whole(target)}`,
      deadline !== asForecast.deadline && `deadline ${shortDay(dayOf(deadline))}`,
    ].filter(Boolean).join(", ");
  }

  function settingsLines(asked) {
    const { add, close, pace, target, deadline } = asked;
    const quoted = (text) => JSON.stringify(text).replaceAll("\x7f", "\\u007f");
    const where = (country) => (country ? [`country = ${quoted(country)}`] : []);
    const terms = [target !== data.target && `target = ${target}`, deadline !== asForecast.deadline && `deadline = ${deadline}`];
    if (!data.plan_curve) {
      const groups = add.map((one) => `{ ${[`count = ${one.count}`, ...where(one.country), `opens_from = ${one.opens}`].join(", ")} }`);
      return [
        `[scenarios.${quoted(describe(asked).replace(/^./, (first) => first.toUpperCase()))}]`,
        add.length && `add_sites = [${groups.join(", ")}]`,
        close.length && `close_sites = { ${close.map((name) => `${quoted(name)} = ${data.eve}`).join(", ")} }`,
        pace !== 1 && `pace = ${pace}`,
        ...terms,
      ];
    }
    const points = Object.entries(data.plan_curve).map(([day, value]) => `${day} = ${Number((pace * value).toPrecision(6))}`);
    const keys = [...terms, pace !== 1 && `rate_curve = { form = "${data.plan_curve_form}", points = { ${points.join(", ")} } }`];
    const tables = add.flatMap(({ count, country, opens }) => [
      "[[sites]]",
      ...where(country),
      `count = ${count}`,
      `opening_days = ${Math.max(dayOf(opens) - 1, 0)}`,
      ...Object.entries(kinds.get(country).keys).map(([key, value]) => `${key} = ${value}`),
    ]);
    return [
      keys.some(Boolean) && "# At the top, in place of the same keys:",
      ...keys,
      close.length && `# Remove the [[sites]] of ${close.map(quoted).join(", ")}.`,
      add.length && "# At the end:",
      ...tables,
    ];
  }

  // ---- The chart, in the manner of parts.figure. It holds numbers and our own words only.

  let usualFan = {};

  function drawFan(asked, totals, days, label) {
    const need = asked.target - data.enrolled;
    const top = Math.min(1.15 * Math.max(need, data.target - data.enrolled, 1), counts.at(-1));
    const due = asked.deadline ? dayOf(asked.deadline) : 0;
    const likely = Math.max(quantile(days, 0.5), quantile(usualDays, 0.5));
    const last = Math.min(1.08 * Math.max(Math.min(Math.max(quantile(days, 0.9), quantile(usualDays, 0.9)), 2 * likely), due, 7), horizon);
    const across = (day) => `${(100 * day) / last}%`;
    const down = (count) => `${100 - (100 * count) / top}%`;
    const heights = Array.from({ length: 20 }, (_, at) => (top * (at + 1)) / 20);
    const fan = (of) => heights.map((count) => daysTo(of, count));
    const corners = (rows, level) => [
      "0 1000",
      ...rows.map((row, at) => `${(1000 * Math.min(quantile(row, level), 99 * last)) / last} ${1000 - (1000 * heights[at]) / top}`),
    ];
    const own = fan(totals);
    if (usualFan.top !== top) usualFan = { top, rows: fan(usualTotals) };
    const band = (tone, level) => `<path class="band ${tone}" d="M${[...corners(own, level), ...corners(own, 1 - level).reverse()].join("L")}"/>`;
    const line = (style, rows) => `<path class="line ${style}" d="M${corners(rows, 0.5).join("L")}"/>`;

    const marks = [];
    const tick = [1, 2, 5, 10].map((each) => each * 10 ** Math.max(Math.floor(Math.log10(top / 5)), 0)).find((each) => top / each < 6);
    for (let total = Math.ceil(data.enrolled / tick) * tick; total <= data.enrolled + top; total += tick) {
      const y = down(total - data.enrolled);
      marks.push(`<line class="grid" x2="100%" y1="${y}" y2="${y}"/><text x="-6" y="${y}" dy=".35em" text-anchor="end">${whole(total)}</text>`);
    }
    const months = [1, 2, 3, 6, 12, 24, 48, 120].find((each) => last / each < 125);
    for (let day = 1; day < 0.95 * last; day++) {
      const date = dateOf(day);
      const isTick = last < 75 ? day % Math.ceil(last / 4) === 1 : date.getUTCDate() === 1 && (12 * date.getUTCFullYear() + date.getUTCMonth()) % months === 0;
      if (!isTick) continue;
      const text = last < 75 ? shortDay(day).slice(0, -5) : month(date).slice(months < 12 ? 0 : 4);
      marks.push(`<line class="axis" x1="${across(day)}" x2="${across(day)}" y1="100%" y2="101.5%"/><text x="${across(day)}" y="100%" dy="1.5em" text-anchor="middle">${text}</text>`);
    }
    marks.push(
      `<svg viewBox="0 0 1000 1000" preserveAspectRatio="none">${band("outer", 0.1)}${band("inner", 0.25)}${line("second dashed", usualFan.rows)}${line("accent", own)}</svg>`,
      `<line class="axis" x2="100%" y1="100%" y2="100%"/>`,
      need < 1 ? "" : `<g class="rule muted"><line x2="100%" y1="${down(need)}" y2="${down(need)}"/><text x="2" y="${down(need)}" dy="-.45em">Target ${whole(asked.target)}</text></g>`,
    );
    if (due > 0 && due <= last) {
      const anchor = due > 0.75 * last ? "end" : due < 0.25 * last ? "start" : "middle";
      marks.push(`<g class="rule muted"><line x1="${across(due)}" x2="${across(due)}" y2="100%"/><text x="${across(due)}" dy="-.45em" text-anchor="${anchor}">Deadline ${shortDay(due)}</text></g>`);
    }
    const plot = section.querySelector(".plot");
    plot.style.paddingLeft = `${whole(data.enrolled + top).length + 1.5}ch`;
    plot.firstChild.innerHTML = marks.join("");
    plot.firstChild.setAttribute("aria-label", label);
  }

  // ---- The controls hold the what-if. The address mirrors them.

  const form = section.querySelector("form");
  const field = (name, within = form) => within.querySelector(`[name=${name}]`);
  const groups = () => [...form.querySelectorAll(".new-sites")];
  const boxes = [...form.querySelectorAll("[name=close]")];
  const usualChance = document.getElementById("what-if-chance").value;
  const MOST_GROUPS = 12;
  let unread = [];

  function addGroup() {
    const group = form.querySelector("template").content.firstChild.cloneNode(true);
    field("another").before(group);
    group.setAttribute("aria-label", `New sites, group ${groups().length}`);
    field("another").hidden = groups().length >= MOST_GROUPS;
    return group;
  }

  // Gives the what-if, and a sentence on each value that it leaves out.
  function readControls() {
    const faults = [];
    const valid = (input) => {
      if (!input || input.validity.valid) return input?.value;
      const name = input.parentElement.firstChild.textContent.trim();
      faults.push(`“${name}” needs ${input.type === "date" ? "a whole date" : `a whole number from ${whole(input.min)} to ${whole(input.max)}`}, and is not applied.`);
    };
    const add = groups()
      .map((group) => ({ count: Number(valid(field("count", group))), country: field("country", group).value, opens: valid(field("opens", group)) }))
      .filter(({ count, opens }) => count && opens);
    const asked = {
      add,
      close: boxes.filter((box) => box.checked).map((box) => box.value),
      pace: Number(field("pace")?.value ?? 1),
      target: Number(valid(field("target")) ?? data.target),
      deadline: valid(field("deadline")) || asForecast.deadline,
    };
    return [asked, faults];
  }

  // The report's cost may rest on more futures than the page holds, so the page's are scaled to it.
  const usualCost = prices && costOf(asForecast, usualDays);
  const costScale = data.usual_cost && usualCost ? data.usual_cost / usualCost : 1;

  function answer() {
    const [asked, faults] = readControls();
    const words = describe(asked);
    const totals = expectedTotals(asked);
    const movesFinish = asked.add.length || asked.close.length || asked.pace !== 1 || asked.target !== data.target;
    const days = movesFinish ? daysTo(totals, asked.target - data.enrolled) : usualDays;
    const [likely, usual] = [quantile(days, 0.5), quantile(usualDays, 0.5)];
    const due = dayOf(asked.deadline);
    const chance = words && asked.deadline ? percent(days.filter((day) => day <= due).length / draws) : usualChance;
    const shift = Number.isFinite(likely - usual) && likely !== usual ? `${plural(Math.abs(likely - usual), "day")} ${likely > usual ? "later" : "earlier"} than` : "Forecast:";
    const notes = {
      finish: words ? `${shift} ${finishText(usual)}` : "As forecast",
      chance: !asked.deadline ? "Set a deadline" : !words ? "As forecast" : data.deadline ? `Forecast: ${usualChance}` : "",
      cost: prices && (words ? `Forecast: ${money(costScale * usualCost)}` : "As forecast"),
      range: `4 times in 5, the finish is from ${finishText(quantile(days, 0.1))} to ${finishText(quantile(days, 0.9))}.`,
      pace: paceText(asked.pace),
      closed: asked.close.length ? `: ${asked.close.length}` : "",
      ignored: [unread.length && `Not applied from the address: ${unread.join(", ").slice(0, 120)}.`, ...faults].filter(Boolean).join(" "),
    };
    if (quantile(days, 0.1) > horizon) notes.range = "";
    for (const note of section.querySelectorAll("[data-note]")) note.textContent = notes[note.dataset.note];
    section.querySelector("[data-note=ignored]").hidden = !notes.ignored;
    field("pace")?.setAttribute("aria-valuetext", notes.pace);
    document.getElementById("what-if-finish").value = finishText(likely);
    document.getElementById("what-if-chance").value = chance;
    if (prices) document.getElementById("what-if-cost").value = money(costScale * costOf(asked, days));
    section.querySelector(".asked").textContent = `With ${words}:`.replace("With without", "Without");
    section.querySelector(".keep").hidden = !words;
    section.querySelector("pre").textContent = words && settingsLines(asked).filter(Boolean).join("\n");
    drawFan(asked, totals, days, `Chart of enrollment to come${words && `, ${words}`}. Likely finish: ${finishText(likely)}.`);
    return asked;
  }

  function writeAddress({ add, close, pace, target, deadline }) {
    const group = ({ count, country, opens }) => [count, encodeURIComponent(country), opens === sites.opens ? "" : opens].join(":").replace(/:+$/, "");
    const hash = [
      add.length && `add=${add.map(group).join(",")}`,
      close.length && `close=${close.map(encodeURIComponent).join(",")}`,
      pace !== 1 && `pace=${pace}`,
      deadline !== asForecast.deadline && `deadline=${deadline}`,
      target !== data.target && `target=${target}`,
    ].filter(Boolean).join("&");
    try {
      history.replaceState(history.state, "", location.href.split("#")[0] + (hash && `#${hash}`));
    } catch {
      // A notebook's frame has no address, and browsers limit how often it may change.
    }
  }

  function clear() {
    for (const group of groups()) group.remove();
    form.reset();
    unread = [];
  }

  // Sets a control, and says whether it took the value. A slider would move to its nearest end.
  function set(input, value) {
    if (!input) return false;
    input.value = value;
    const took = value && input.value && input.validity.valid && (input.type !== "range" || Math.abs(input.value - value) < 0.006);
    if (!took) input.value = input.defaultValue;
    return took;
  }

  function setFromAddress(key, text) {
    if (["pace", "target", "deadline"].includes(key)) return set(field(key), decodeURIComponent(text));
    if (key === "close") {
      const box = boxes.find((each) => each.value === decodeURIComponent(text));
      return box && (box.checked = box.closest("details").open = true);
    }
    if (key !== "add" || !sites || groups().length >= MOST_GROUPS) return false;
    const [count, name = "", opens = sites.opens, ...rest] = text.split(":").map(decodeURIComponent);
    const group = addGroup();
    const options = [...field("country", group).options];
    const option = options.find((each) => each.value === name) ?? options.find((each) => [each.value, each.text].some((own) => own.toLowerCase() === name.toLowerCase()));
    if (option && !rest.length && set(field("count", group), count) && set(field("opens", group), opens)) return (option.selected = true);
    group.remove();
  }

  function readAddress() {
    clear();
    for (const pair of location.hash.includes("=") ? location.hash.slice(1, 100000).split("&") : []) {
      const [key, values = ""] = pair.split(/=(.*)/);
      for (const text of ["add", "close"].includes(key) ? values.split(",") : [values]) {
        try {
          if (!pair || setFromAddress(key, text)) continue;
        } catch {
          // A broken percent sign.
        }
        unread.push(`${key}=${text}`);
      }
    }
    if (sites && !groups().length) addGroup();
    answer();
    if (location.hash.includes("=")) section.scrollIntoView();
  }

  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", () => {
    unread = [];
    writeAddress(answer());
  });
  field("another")?.addEventListener("click", () => field("count", addGroup()).focus());
  field("clear").addEventListener("click", () => {
    clear();
    if (sites) addGroup();
    writeAddress(answer());
  });
  // A link to another section leaves the what-if as it is.
  addEventListener("hashchange", () => (location.hash.includes("=") || !location.hash) && readAddress());
  section.querySelector(".what-if").hidden = false;
  readAddress();
}
