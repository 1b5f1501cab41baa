//! Ways in which applications use a cache. All are synthetic.

use super::application::Application;

pub type Pattern = fn(&mut Application);

/// Job results and tokens: each is written, and read once after `lag` more have been.
fn hand_off(app: &mut Application, lag: u64, beside: fn(&mut Application)) {
    app.steps(8, |app, number| {
        app.write("job", number, app.size);
        number.checked_sub(lag).map(|earlier| app.read("job", earlier));
        beside(app);
    });
}

pub fn read_once_soon(app: &mut Application) {
    let lag = app.share(0.15, 0.25);
    hand_off(app, lag, |_| {});
}

pub fn read_once_late(app: &mut Application) {
    let lag = app.share(0.5, 0.8);
    hand_off(app, lag, |_| {});
}

pub fn read_once_beside_rows(app: &mut Application) {
    let lag = app.share(0.2, 0.3);
    hand_off(app, lag, Application::read_popular_row);
}

/// The results would fit only if most of the rows made way, and the rows mustn't pay for them.
pub fn read_once_late_beside_rows(app: &mut Application) {
    let lag = app.share(0.7, 0.8);
    hand_off(app, lag, Application::read_popular_row);
}

/// No policy can serve the results, and trying would only push the rows out.
pub fn read_once_too_late_beside_rows(app: &mut Application) {
    let lag = app.share(1.3, 2.0);
    hand_off(app, lag, Application::read_popular_row);
}

pub fn read_once_at_any_time(app: &mut Application) {
    let longest = app.share(0.6, 0.9);
    app.steps(8, |app, number| {
        app.write("job", number, app.size);
        number.checked_sub(app.rng.u64(..longest)).map(|earlier| app.read("job", earlier));
    });
}

/// A consumer comes by now and then, and reads all that was written since its last visit.
pub fn read_in_batches_beside_rows(app: &mut Application) {
    let batch = app.share(0.3, 0.4);
    app.steps(8, |app, number| {
        app.write("job", number, app.size);
        if (number + 1) % batch == 0 {
            for job in number + 1 - batch..=number {
                app.read("job", job);
            }
        }
        app.read_popular_row();
    });
}

/// The tokens take so little memory that the sample has hardly any of them.
pub fn rare_tokens_beside_rows(app: &mut Application) {
    let lag = app.share(0.8, 1.2) / 100;
    app.steps(12, |app, number| {
        app.in_background(Application::read_popular_row);
        if number % 100 == 0 {
            app.write("token", number / 100, 20);
            (number / 100).checked_sub(lag).map(|earlier| app.read("token", earlier));
        }
    });
}

/// A deploy changes every key. The new ones fit, and are read in a loop.
pub fn new_working_set(app: &mut Application) {
    let keys = app.share(0.5, 0.8);
    app.steps(6, |app, number| app.read_through("new", number % keys, app.size));
}

pub fn drifting_popularity(app: &mut Application) {
    app.steps(20, |app, number| {
        let rank = app.zipf(4 * app.room);
        app.read_through("news", 4 * app.room + number / 8 - rank, app.size);
    });
}

/// Each session is read and rewritten a few times, with long pauses, and then abandoned.
pub fn sessions(app: &mut Application) {
    let pause = app.share(0.1, 0.15) / 2 * 2;
    app.steps(6, |app, number| {
        app.write("session", number, app.size);
        for returning in
            (1..=3).filter(|_| number % 2 == 0).filter_map(|visit| number.checked_sub(visit * pause))
        {
            app.read("session", returning);
            app.write("session", returning, app.size);
        }
    });
}

/// The newest items are the most read.
pub fn timeline(app: &mut Application) {
    let reach = app.share(0.1, 0.2) as f64;
    app.steps(6, |app, number| {
        app.write("post", number, app.size);
        let back = (-(1.0 - app.rng.f64()).ln() * reach) as u64;
        app.read_through("post", number.saturating_sub(back), app.size);
    });
}

/// Each item is read five times at once and never again, so read counts mislead.
pub fn bursts(app: &mut Application) {
    app.steps(6, |app, number| {
        app.in_background(|app| (0..5).for_each(|_| app.read_through("page", number, app.size)));
        app.read_popular_row();
    });
}

pub fn uniform(app: &mut Application) {
    app.steps(16, |app, _| {
        let number = app.rng.u64(..3 * app.room);
        app.read_through("any", number, app.size);
    });
}

pub fn rows_of_many_sizes(app: &mut Application) {
    app.steps(30, |app, _| {
        let number = app.zipf(20 * app.room);
        app.read_through(
            "sized",
            number,
            2f64.powf(5.0 + fastrand::Rng::with_seed(number).f64() * 8.0) as usize,
        );
    });
}

/// A batch job writes keys that nobody reads, beside popular rows.
pub fn scan(app: &mut Application) {
    app.steps(12, |app, number| {
        app.read_popular_row();
        app.write("scan", number, app.size);
    });
}

/// The same, but the job asks for each key first, as the rows' readers do.
pub fn reading_scan(app: &mut Application) {
    app.steps(12, |app, number| {
        app.read_popular_row();
        app.in_background(|app| app.read_through("scan", number, app.size));
    });
}

pub fn short_lived_flood(app: &mut Application) {
    app.steps(6, |app, number| {
        app.write_for("lock", number, app.size, 2);
        app.read_popular_row();
    });
}

/// Pages that fill half of the memory, and a step at which one of them is read.
fn read_page(app: &mut Application, number: u64, reads_per_room: u64) {
    let pages = app.room * app.size as u64 / 200_000;
    if number.is_multiple_of(app.room / pages / reads_per_room) {
        let page = app.rng.u64(..pages);
        app.read_through("page", page, 100_000);
    }
}

pub fn large_among_small(app: &mut Application) {
    app.steps(8, |app, number| {
        read_page(app, number, 2);
        for crumb in 0..3 {
            app.write("crumb", number * 3 + crumb, 100);
        }
    });
}

/// The small items would each be worth their room, if a miss of 100 KB cost no more than one of 100 bytes.
pub fn large_beside_popular_small(app: &mut Application) {
    app.steps(8, |app, number| {
        read_page(app, number, 2);
        for _ in 0..5 {
            let small = app.zipf(100 * app.room);
            app.in_background(|app| app.read_through("small", small, 100));
        }
    });
}

pub fn small_among_large(app: &mut Application) {
    app.steps(12, |app, number| {
        app.read_through("small", number % app.room, 100);
        if number % 50 == 0 {
            app.write("blob", number, 100_000);
        }
    });
}

/// Rate limiters are only ever incremented, while unread values pour in.
pub fn counters(app: &mut Application) {
    let keys = app.share(0.3, 0.5);
    app.steps(6, |app, number| {
        app.write("log", number, app.size);
        if !app.increment("limit", number % keys) {
            app.write("limit", number % keys, 1);
        }
    });
}
