import { h, svg, time, update } from './dom.js';

const WIDTH = 600;
const HEIGHT = 100;

/** The next of 1, 2, 4, 6, 8 and 10 times a power of ten, whose halves read well too. */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, value)));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value);
}

/** The stretches between gaps. */
function runsOf(points) {
  const runs = [[]];
  for (const point of points) {
    if (point[1] == null) runs.push([]);
    else runs.at(-1).push(point);
  }
  return runs.filter((run) => run.length > 0);
}

/** A live line chart. Each series is `[label, valueOf(sample)]`. Its figures are the latest, or those under the pointer. */
export function chart(title, note, format, series) {
  const element = h('section.card.chart', { 'aria-label': title });
  let samples = [];
  let spanMs = 1;
  let pointer = null;

  function draw() {
    const end = samples.at(-1)?.at ?? 0;
    const shown = samples.filter(({ at }) => at >= end - spanMs);
    const top = ceiling(Math.max(0, ...series.flatMap(([, read]) => shown.map((sample) => read(sample) ?? 0))));
    const x = (at) => (WIDTH * (1 - (end - at) / spanMs)).toFixed(1);
    const y = (value) => (HEIGHT * (1 - value / top)).toFixed(1);
    const pointed = pointer === null ? undefined : shown.find(({ at }) => at >= end - spanMs * (1 - pointer));
    const current = pointed ?? shown.at(-1);
    const figures = series.map(([label, read], index) => {
      const value = current && read(current);
      return h(`div.figure.series-${index}`, {}, h('dt', {}, label), h('dd', {}, value == null ? '–' : format(value)));
    });
    const paths = series.map(([, read], index) => {
      const runs = runsOf(shown.map((sample) => [sample.at, read(sample)]));
      const lines = runs.map((run) => `M${run.map(([at, value]) => `${x(at)},${y(value)}`).join('L')}h0`);
      const areas = runs.map((run, number) => `${lines[number]}V${HEIGHT}H${x(run[0][0])}Z`);
      const area = index === 0 && svg('path', { class: 'area', d: areas.join('') });
      return svg('g', { class: `series-${index}` }, area, svg('path', { class: 'line', d: lines.join('') }));
    });
    const plot = svg(
      'svg',
      {
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        preserveAspectRatio: 'none',
        role: 'img',
        'aria-label': `${title} over time`,
      },
      svg('path', { class: 'grid', d: [0, HEIGHT / 2, HEIGHT].map((level) => `M0,${level}H${WIDTH}`).join('') }),
      paths.reverse(),
      pointed && svg('path', { class: 'cursor', d: `M${x(pointed.at)},0V${HEIGHT}` }),
    );
    const scale = h(
      'div.scale',
      {},
      [top, top / 2, 0].map((value) => h('span', {}, value === 0 ? '0' : format(value))),
    );
    update(
      element,
      h('h2', {}, title, h('small', {}, pointed ? time(pointed.at) : note)),
      h('dl.figures', {}, figures),
      h('div.plot', {}, scale, plot),
      h('div.axis', {}, h('span', {}, `${spanMs / 60_000} min ago`), h('span', {}, 'now')),
    );
  }

  element.addEventListener('pointermove', ({ clientX }) => {
    const { left, width } = element.querySelector('svg')?.getBoundingClientRect() ?? {};
    pointer = clientX >= left ? Math.min(1, (clientX - left) / width) : null;
    draw();
  });
  element.addEventListener('pointerleave', () => {
    pointer = null;
    draw();
  });
  return {
    element,
    show(newSamples, newSpanMs) {
      [samples, spanMs] = [newSamples, newSpanMs];
      draw();
    },
  };
}
