/* Steps of Euler and Maruyama. Each adds what the trapezoidal rule finds missing from the drift of
   the last one, which gives the weak order 2 under constant noise for one reading of the data. */
#include "paths/walk.h"

/* Where `motion_formulas` puts the drift (at 0), ε, the rates of loss, and for each Region whether
   the point is in it, the distance from it, and the gradient of that. */
#define NOISE SPACE
#define RATES (NOISE + NOISES)
#define REGION(r) (RATES + LEAKS + (r) * (2 + SPACE))

#define SAFETY 4.0     /* standard deviations to an exit: one step in 16,000 touches it */
#define RESTART 1000   /* rounds of `PATIENCE` that one costs, so that an endless chain of them soon fails */
#define FINEST 0x1p-6  /* of a cell: the shortest stride, at which the Brownian bridge takes over */

static double density(const World *w, long source, long cell, const double *x) {
    double values[SOURCES];
    Place at = place(w, cell, x, w->begin, 0);
    source_formulas(&at, values);
    return values[source];
}

static void mix(const Cell *c, const double *hats, double *x) {
    AXES(i) {
        x[i] = 0;
        UNROLLED(k, CORNERS) x[i] += hats[k] * c->corner[k][i];
    }
}

/* The density of a source at the same `count` points of every cell. */
void probe(World *w, long source, long count, const double *hats, double *values) {
    double x[SPACE];
    EACH(cell, w->cell_count) EACH(j, count) {
        mix(cell_at(w, cell), hats + j * CORNERS, x);
        inset(cell_at(w, cell), x);
        values[cell * count + j] = density(w, source, cell, x);
    }
}

/* Puts a path at the point of a source, or draws from its density by rejection. */
static void draw(World *w, Path *p, long source) {
    const double *cumulated = w->cumulated + source * w->cell_count;
    AXES(i) p->x[i] = w->homes[source * SPACE + i];
    for (p->cell = w->home_cells[source]; p->cell < 0;) {
        long cell = 0, last = w->cell_count - 1;
        double hats[CORNERS], sum = 0, target = uniform(&p->stream) * cumulated[last];
        while (cell < last) {
            long middle = (cell + last) / 2;
            if (cumulated[middle] < target) cell = middle + 1; else last = middle;
        }
        UNROLLED(k, CORNERS) sum += hats[k] = exponential(&p->stream);
        UNROLLED(k, CORNERS) hats[k] /= sum;
        mix(cell_at(w, cell), hats, p->x);
        double chance = density(w, source, cell, p->x) / w->bounds[source * w->cell_count + cell];
        if (!(chance <= 1)) fail(w, TOO_SHARP, p->x);
        if (w->fault || uniform(&p->stream) < chance) p->cell = cell;
    }
}

static void begin(const World *w, Path *p) {
    inset(cell_at(w, p->cell), p->x);
    AXES(i) p->anchor[i] = p->x[i];
    EACH(j, LEAKS) p->life[j] = exponential(&p->stream);
    p->last_step = 0, p->is_inside = 1;
}

/* Draws the paths that have no cell yet. */
void start(World *w, long count, uint8_t *paths) {
    for (Path *p = (Path *)paths; count--; p++) {
        if (p->cell < 0) draw(w, p, 0);
        begin(w, p);
    }
}

static void leave(World *w, Path *p, long exit, double t) {
    if (p->exit < 0) {
        p->exit = exit, p->exit_time = t;
        AXES(i) p->exit_point[i] = p->x[i];
    }
    p->is_inside = 0;
    if (w->restarts[exit]) draw(w, p, w->restarts[exit]), begin(w, p), p->has_jumped = 1;
}

/* Cholesky's factor of 2ε, which may be singular. It holds NaN if ε is negative. */
INLINE void factor(const double *noise, double root[SPACE][SPACE]) {
    AXES(i) AXES(j) root[i][j] = IS_TENSOR || i != j ? 0 : sqrt(2 * noise[0]);
    if (IS_TENSOR) AXES(j) for (long i = j; i < SPACE; i++) {
        double rest = 2 * noise[i * SPACE + j];
        EACH(k, j) rest -= root[i][k] * root[j][k];
        if (i == j) root[j][j] = fabs(rest) <= ROUNDING * noise[j * SPACE + j] ? 0 : sqrt(rest);
        else root[i][j] = root[j][j] == 0 ? 0 : rest / root[j][j];
    }
}

/* The longest step in which noise hardly closes a `gap` that has the gradient `n`. */
static double cautious(const double *motion, double gap, const double *n, double finest) {
    double pushed[SPACE], stride = most(gap / SAFETY, finest);
    return stride * stride / (2 * across(motion + NOISE, n, pushed));
}

/* The same for the exits that touch the cell. The hat functions of its other corners vanish there. */
static double beside_exits(const Cell *c, const double *x, const double *motion) {
    double gap = 0, n[SPACE] = {0}, dt = INFINITY;
    EACH(k, CORNERS) {
        if (c->on_exit == (1 << CORNERS) - 1) dt = least(dt, cautious(motion, hat(c, k, x), c->slope[k], FINEST));
        if (c->on_exit >> k & 1) continue;
        gap += hat(c, k, x);
        AXES(i) n[i] += c->slope[k][i];
    }
    return least(dt, cautious(motion, gap, n, FINEST));
}

/* `FINEST` as a length along `n`. */
static double finest_along(const Cell *c, const double *n) {
    double steepest = 0;
    UNROLLED(k, CORNERS) steepest = most(steepest, fabs(dot(c->slope[k], n)));
    return FINEST / steepest;
}

/* The longest step beside a Region, which the drift must not leap either. */
static double beside_region(const Cell *c, const double *motion, double gap, const double *n) {
    double finest = finest_along(c, n);
    return least(cautious(motion, gap, n, finest), most(gap / 2, finest) / fabs(dot(motion, n)));
}

/* Whether the Brownian bridge along the `way` closes the gap (Gobet, 2000). Then the path goes there. */
static bool touches(Path *p, const double *way, const double *motion, double dt, double gap, const double *n, double *rest) {
    double pushed[SPACE], after = gap + dot(way, n), spread = across(motion + NOISE, n, pushed) * dt;
    if (!(after < 0 || gap * after < spread * exponential(&p->stream))) return false;
    double share = gap > 0 ? gap / (gap + fabs(after)) : 0, off = gap + share * (after - gap);
    AXES(i) p->x[i] += share * way[i] - off * n[i] / dot(n, n);
    *rest = 1 - share;
    return true;
}

/* Adds the squared change of the last step's increment, had it read the data at its end, over the
   square of that increment. Without noise a path may chatter across a switch, within the blur. */
static void judge(World *w, const Path *p, const double *motion, double root[SPACE][SPACE], double before[SPACE][SPACE]) {
    double dt = p->last_step, change = 0, carried = 0, shaken = 0, blur = 0, turn[SPACE];
    AXES(i) turn[i] = motion[i] - p->drift[i];
    flatten(cell_at(w, p->cell), turn);
    AXES(i) {
        double scale = w->per_unit[i] * w->per_unit[i];
        change += scale * dt * dt * turn[i] * turn[i];
        carried += scale * dt * dt * most(motion[i] * motion[i], p->drift[i] * p->drift[i]);
        AXES(j) change += scale * dt * (root[i][j] - before[i][j]) * (root[i][j] - before[i][j]);
        shaken += scale * dt * most(dot(root[i], root[i]), dot(before[i], before[i]));
        blur += scale * w->blur[i] * w->blur[i] / SPACE;
    }
    w->defect += dt * change / (carried + (shaken > 0 ? shaken : blur)), w->duration += dt;
    EACH(j, LEAKS) {
        double missed = dt * (motion[RATES + j] - p->rate[j]);
        w->hazard_defect += missed * missed, w->hazard += dt * (motion[RATES + j] + p->rate[j]) / 2;
    }
}

/* Takes one step of at most `dt`, and returns its length. */
INLINE double step(World *w, Path *p, const double *motion, double root[SPACE][SPACE], double t, double dt, bool is_trial) {
    const Cell *c = cell_at(w, p->cell);
    double spread = 0, speed = 0, way[SPACE], kicks[SPACE], rest = 1, away = 0;
    AXES(i) {
        double scale = w->per_unit[i] * w->per_unit[i];
        spread += scale * dot(root[i], root[i]), speed += scale * motion[i] * motion[i];
    }
    if (!(spread + speed < INFINITY)) return fail(w, UNDEFINED, p->x), dt;
    long exit = EXITS ? c->region : -1, leak = -1;
    EACH(r, REGIONS) if (exit < 0 && motion[REGION(r)]) exit = LEAKS + r;
    if (exit >= 0) return leave(w, p, exit, t), 0;

    /* Within its clearance a path has at least half of the room of its cell. */
    if (4 * SAFETY * SAFETY * most(spread * dt, speed * dt * dt) > c->room * c->room) {
        settle(w, p), c = cell_at(w, p->cell);
        double stride = c->room / SAFETY;
        dt = least(dt, least(stride * stride / spread, stride / sqrt(speed)));
    }
    if (EXITS && c->on_exit) dt = least(dt, beside_exits(c, p->x, motion));
    EACH(r, REGIONS) dt = least(dt, beside_region(c, motion, motion[REGION(r) + 1], motion + REGION(r) + 2));
    EACH(j, LEAKS) {
        double rate = motion[RATES + j];
        if (!(rate >= 0 && rate < INFINITY)) return fail(w, UNDEFINED, p->x), dt;
        p->life[j] = most(p->life[j] - p->last_step * (rate - p->rate[j]) / 2, 0), p->rate[j] = rate;
        if (p->life[j] < rate * dt) dt = p->life[j] / rate, leak = j;
    }
    EACH(j, LEAKS) p->life[j] -= p->rate[j] * dt;

    AXES(i) kicks[i] = sqrt(dt) * gaussian(&p->stream, w->widths);
    AXES(i) {
        way[i] = dt * motion[i] + p->last_step / 2 * (motion[i] - p->drift[i]);
        way[i] += IS_TENSOR ? dot(root[i], kicks) : root[i][i] * kicks[i];
        p->drift[i] = motion[i];
        double offset = (p->x[i] + way[i] - p->anchor[i]) * w->per_unit[i];
        away += offset * offset;
    }
    p->last_step = dt;
    flatten(c, way);

    EACH(r, REGIONS) { /* From afar its edge is no plane, and the distance only a guess. */
        const double gap = motion[REGION(r) + 1], *n = motion + REGION(r) + 2;
        bool is_near = exit < 0 && gap < SAFETY * finest_along(c, n);
        if (is_near && touches(p, way, motion, dt, gap, n, &rest)) exit = LEAKS + r;
    }
    if (EXITS && c->on_exit) EACH(k, CORNERS) {
        bool is_open = exit < 0 && c->mark[k] >= 0 && c->mark[k] < FIRST_POROUS;
        double gap = hat(c, k, p->x);
        is_open &= gap + dot(way, c->slope[k]) >= 0; /* else the walk finds the facet that it crosses */
        if (is_open && touches(p, way, motion, dt, gap, c->slope[k], &rest)) exit = c->mark[k];
    }
    /* A trial meets walls by `walk`, which judges them. */
    double depth = dot(c->wall, p->x) + dot(c->wall, way) - c->level;
    bool is_mirror = !IS_TENSOR && !is_trial && spread > 0;
    if (exit < 0 && away < c->clearance * c->clearance && (is_mirror || depth <= 0)) {
        AXES(i) p->x[i] += way[i];
        if (depth > 0) AXES(i) p->x[i] -= 2 * depth * c->wall[i];
    } else if (exit < 0) {
        settle(w, p);
        exit = walk(w, p, way, motion, t, dt, &rest);
        AXES(i) p->anchor[i] = p->x[i];
    }
    if (exit >= 0) dt *= 1 - rest;
    if (exit >= 0 || leak >= 0) leave(w, p, exit >= 0 ? exit : leak, t + dt);
    return dt;
}

INLINE void follow(World *w, Path *p, long steps, bool is_trial) {
    double motion[REGION(REGIONS)], root[SPACE][SPACE], before[SPACE][SPACE];
    double dt = (w->end - w->begin) / steps, left = dt;
    p->has_jumped = 0;
    /* Trials are out of step with each other, so that some land on what a step would leap. */
    if (is_trial) steps++, left *= uniform(&p->stream);
    for (long round = 0, tries = 0; p->is_inside && !w->fault && (steps || is_trial); round++) {
        double t = steps ? w->end - (steps - 1) * dt - left : w->end;
        Place at = place(w, p->cell, p->x, most(t, w->begin), dt);
        motion_formulas(&at, motion);
        flatten(cell_at(w, p->cell), motion);
        EACH(r, REGIONS) flatten(cell_at(w, p->cell), motion + REGION(r) + 2);
        factor(motion + NOISE, root);
        if (is_trial) {
            if (round && p->last_step > 0) judge(w, p, motion, root, before);
            memcpy(before, root, sizeof root);
            if (!steps) return;
        }
        left -= step(w, p, motion, root, at.t, left, is_trial);
        if (left <= 0) steps--, left = dt, tries = 0;
        else if ((tries += p->last_step > 0 ? 1 : RESTART) > PATIENCE) fail(w, STUCK, p->x);
    }
}

/* From the time `begin` to `end`, in `steps` equal steps, which are divided where room is short. */
void advance(World *w, long count, uint8_t *paths, long steps) {
    EACH(k, count) follow(w, (Path *)paths + k, steps, false);
}

/* The same, adding up the defects. */
void rehearse(World *w, long count, uint8_t *paths, long steps) {
    EACH(k, count) follow(w, (Path *)paths + k, steps, true);
}
