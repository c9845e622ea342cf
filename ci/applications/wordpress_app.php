<?php
// Installs Debian's WordPress with its own installer, and runs a blog through its API.
//
// usage: php wordpress_app.php PORT DATABASE

define('ABSPATH', '/usr/share/wordpress/');
define('DB_HOST', "127.0.0.1:$argv[1]");
define('DB_NAME', $argv[2]);
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_CHARSET', 'utf8mb4');
define('DB_COLLATE', '');
define('WP_HOME', 'http://blog.invalid');
define('WP_SITEURL', WP_HOME);
define('DISABLE_WP_CRON', true);
// WordPress installs in one request and serves in the next, so the script runs itself again.
$installs = !isset($argv[3]);
define('WP_INSTALLING', $installs);
$table_prefix = 'wp_';
$_SERVER['HTTP_HOST'] = 'blog.invalid';

function expect($found, $wanted) {
    if ($found !== $wanted) {
        throw new Exception('expected ' . json_encode($wanted) . ', found ' . json_encode($found));
    }
}

// The blog sends no mail and no request.
function wp_mail() {
    return true;
}
require ABSPATH . 'wp-includes/plugin.php';
add_filter('pre_http_request', fn() => new WP_Error('offline', 'The test makes no requests.'));
// By itself, WordPress would end with status 0.
add_filter('wp_die_handler', fn() => fn($why) => throw new Exception(print_r($why, true)));

require ABSPATH . 'wp-settings.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';

// WordPress carries on after a failed query, and only lists it here.
function expect_no_failed_query() {
    // It learns that a table is missing by reading it.
    $is_fault = fn($it) => !preg_match("/^Table '.*' doesn't exist$/", $it['error_str']) || !WP_INSTALLING;
    expect(array_values(array_filter($GLOBALS['EZSQL_ERROR'] ?? [], $is_fault)), []);
}

if ($installs) {
    expect(is_blog_installed(), false);
    expect(wp_install('A blog', 'admin', 'admin@blog.invalid', false, '', 'secret')['user_id'], 1);
    expect_no_failed_query();
    $again = proc_open([PHP_BINARY, ...$argv, 'installed'], [], $pipes);
    exit(proc_close($again));
}

expect(dbDelta(wp_get_db_schema(), false), []);
expect($wpdb->get_col_charset($wpdb->posts, 'post_title'), 'utf8mb4');

// A plugin's table, through two versions and back.
$visits = fn($more) => "CREATE TABLE wp_visits (
  id bigint(20) unsigned NOT NULL auto_increment,
  seen datetime NOT NULL default '0000-00-00 00:00:00',
  $more,
  PRIMARY KEY  (id)
) {$wpdb->get_charset_collate()};";
$old = $visits("url varchar(100) NOT NULL default ''");
$new = $visits("url varchar(255) NOT NULL default '',\n hits int(11) default '1',\n KEY url (url(191))");
$wpdb->suppress_errors();
dbDelta($old);
expect(count(array_splice($EZSQL_ERROR, -1)), 1);
$wpdb->insert('wp_visits', ['url' => '/é']);
expect(count(dbDelta($new)), 3);
$wpdb->query('ALTER TABLE wp_visits DROP hits, DROP KEY url');
expect(count(dbDelta($old)), 1);
expect(count(dbDelta($new)), 3);
expect($wpdb->get_row('SELECT * FROM wp_visits', ARRAY_N), ['1', '0000-00-00 00:00:00', '/é', '1']);

$zoe = wp_insert_user(['user_login' => 'zoe', 'user_pass' => 'pw', 'user_email' => 'zoe@blog.invalid',
    'display_name' => 'Zoë', 'role' => 'author']);
expect(wp_authenticate('ZOE', 'pw')->ID, $zoe);
expect(wp_create_user('Zoe', 'pw')->get_error_code(), 'existing_user_login');
expect(get_users(['role' => 'author', 'search' => '*zoe*', 'fields' => 'user_login']), ['zoe']);
expect(count_users()['avail_roles'], ['administrator' => 1, 'author' => 1, 'none' => 0]);
wp_set_current_user(1);

$food = wp_insert_term('Food', 'category')['term_id'];
$cakes = wp_insert_term('Cakes', 'category', ['parent' => $food])['term_id'];
$ids = [];
foreach (['Crème brûlée 🍮', 'Apple pie', 'banana bread', '100% rye'] as $index => $title) {
    $ids[] = wp_insert_post([
        'post_title' => $title, 'post_content' => "How to bake it, part $index", 'post_status' => 'publish',
        'post_author' => $zoe, 'post_date' => sprintf('2023-%02d-15 10:00:00', $index + 1),
        'post_category' => [$index < 2 ? $cakes : $food], 'tags_input' => $index % 2 ? ['oven', 'easy'] : ['oven'],
        'meta_input' => ['minutes' => [45, 100, 9, 240][$index], 'cost' => "$index.50", 'due' => "2024-01-1$index"],
    ], true);
}
[$creme, $pie, $bread, $rye] = $ids;
$draft = wp_insert_post(['post_title' => 'Later', 'post_content' => 'x']);
wp_cache_flush();
expect(get_post($creme)->post_title, 'Crème brûlée 🍮');
expect(get_post($draft)->post_date_gmt, '0000-00-00 00:00:00');

$find = fn($query) => (new WP_Query($query + ['fields' => 'ids', 'author' => $zoe, 'order' => 'ASC']))->posts;
expect($find(['s' => 'CREME']), [$creme]);
expect($find(['s' => '100%']), [$rye]);
expect($find(['s' => 'bake bread -apple']), [$bread]);
expect($find(['orderby' => 'title']), [$rye, $pie, $bread, $creme]);
expect($find(['post__in' => [$rye, $creme], 'orderby' => 'post__in']), [$rye, $creme]);
expect(count($find(['orderby' => 'rand'])), 4);
expect($find(['cat' => $food, 'tag_slug__and' => ['oven', 'easy']]), [$pie, $rye]);
expect($find(['category__not_in' => [$cakes]]), [$bread, $rye]);
expect($find(['meta_key' => 'minutes', 'orderby' => 'meta_value_num']), [$bread, $creme, $pie, $rye]);
expect($find(['meta_key' => 'minutes', 'orderby' => 'meta_value']), [$pie, $rye, $creme, $bread]);
expect($find(['meta_query' => [
    ['key' => 'minutes', 'value' => [10, 200], 'compare' => 'BETWEEN', 'type' => 'NUMERIC'],
    ['key' => 'cost', 'value' => 1.25, 'compare' => '>', 'type' => 'DECIMAL(5,2)'],
    ['key' => 'due', 'value' => '2024-01-12', 'compare' => '<', 'type' => 'DATE'],
    ['key' => 'absent', 'compare' => 'NOT EXISTS'],
]]), [$pie]);
expect($find(['meta_query' => [['key' => 'minutes', 'value' => '^[0-9]{2}$', 'compare' => 'REGEXP']]]), [$creme]);
expect($find(['date_query' => [['after' => '2023-02-01', 'dayofweek' => 4, 'hour' => 10, 'minute' => 0]]]), [$pie, $bread]);
expect($find(['year' => 2023, 'w' => 15]), [$rye]);
$page = new WP_Query(['author' => $zoe, 'posts_per_page' => 3, 'paged' => 2]);
expect([$page->found_posts, wp_list_pluck($page->posts, 'ID')], [4, [$creme]]);
expect(substr_count(wp_get_archives(['echo' => false, 'show_post_count' => true]), '<li>'), 5);
[$year, $monthnum] = [2023, 2];
expect(substr_count(get_calendar(true, false), 'Posts published on'), 1);
$post = get_post($pie);
expect(get_next_post()->ID, $bread);
expect(get_page_by_path('sample-page')->post_title, 'Sample Page');

$comment = ['comment_post_ID' => $pie, 'comment_author' => 'Bob', 'comment_author_email' => 'bob@blog.invalid',
    'comment_author_url' => '', 'comment_author_IP' => '127.0.0.1', 'comment_content' => 'Tasty'];
$first = wp_new_comment($comment, true);
expect(wp_new_comment($comment, true)->get_error_code(), 'comment_duplicate');
wp_set_comment_status($first, 'approve');
wp_insert_comment(['comment_parent' => $first, 'comment_content' => 'Agreed'] + $comment);
expect(get_comments_number($pie), '2');
expect(count(get_comments(['post_id' => $pie, 'hierarchical' => 'threaded'])[$first]->get_children()), 1);
expect(get_comments(['search' => 'tasty', 'count' => true]), 1);

expect(wp_list_pluck(get_terms(['taxonomy' => 'post_tag', 'orderby' => 'count']), 'count', 'name'), ['easy' => 2, 'oven' => 4]);
wp_update_post(['ID' => $pie, 'post_content' => 'Rewritten']);
expect(count(wp_get_post_revisions($pie)), 1);
wp_trash_post($bread);
wp_delete_post($rye, true);
wp_delete_term($cakes, 'category');
expect([wp_count_posts()->publish, wp_count_posts()->trash], ['3', '1']);

expect(add_option('shelf', ['jars' => 3]), true);
expect(update_option('shelf', ['jars' => 4]), true);
set_transient('stale', 'x', 100);
update_option('_transient_timeout_stale', time() - 1);
delete_expired_transients(true);
wp_cache_flush();
expect([get_option('shelf'), get_option('_transient_stale')], [['jars' => 4], false]);
require_once ABSPATH . 'wp-admin/includes/class-wp-upgrader.php';
expect([WP_Upgrader::create_lock('core'), WP_Upgrader::create_lock('core')], [true, false]);
expect($wpdb->get_row("CHECK TABLE $wpdb->posts")->Msg_text, 'OK');
expect(wp_delete_user($zoe, 1), true);
expect(count_user_posts(1), '3');
expect_no_failed_query();
